import re
from pathlib import Path

import pytest

from edgevo import geometry, vision


@pytest.mark.parametrize("package, page", [(geometry, "geometry.md"), (vision, "vision.md")])
def test_the_manual_names_every_export_and_its_examples_run(package, page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    assert [name for name in package.__all__ if f"`{name}" not in text or not getattr(package, name)] == []
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})
