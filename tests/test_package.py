import os
import subprocess
import sys
from importlib import import_module

import pytest


@pytest.mark.parametrize("name", ["edgevo", "edgevo.geometry", "edgevo.sim", "edgevo.vision"])
def test_every_public_name_loads(name):
    package = import_module(name)
    assert all(getattr(package, public) is not None for public in package.__all__)
    assert not hasattr(package, "no_such_name")


def test_the_command_limits_the_blas_threads_before_numpy_loads(tmp_path):
    script = (
        "import os, sys; from edgevo.cli.main import main; early = 'numpy' in sys.modules;"
        "main(['init', '-o', sys.argv[1]]); print(early, os.environ['OPENBLAS_NUM_THREADS'])"
    )
    bare = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    said = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.toml"], env=bare, text=True)
    assert said.endswith("False 1\n")
