"""The compile cache.

Numba's own misses a change to a callee in another file, and fails for ever on a file that a power cut tore.
Here an entry is named by all the source that its kernel can reach, is checksummed, and is synced before it counts.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

CHECK_BOUNDS = os.environ.get("EDGEVO_CHECK_BOUNDS") == "1"
ENTRIES_PER_KERNEL = 12  # older ones belong to versions long replaced

_PACKAGE = Path(__file__).resolve().parent.parent
_IMPORT = re.compile(rb"^from edgevo((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


def cache_folder() -> Path:
    if chosen := os.environ.get("EDGEVO_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "edgevo"


@functools.cache
def _digest_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    candidates = []
    for module, names in _IMPORT.findall(source):
        home = _PACKAGE.joinpath(*module.decode().split("."))
        if home.is_dir():
            candidates += [home / "__init__.py", *(home / f"{name}.py" for name in re.findall(r"\w+", names.decode()))]
        else:
            candidates.append(home.with_suffix(".py"))
    return hashlib.sha256(source).digest(), [candidate for candidate in candidates if candidate.is_file()]


@functools.cache
def _reachable_source_digest(path: Path) -> bytes:
    digests, pending = {}, [path]
    while pending:
        if (current := pending.pop()) not in digests:
            digests[current], imports = _digest_and_imports(current)
            pending += imports
    return hashlib.sha256(b"".join(sorted(digests.values()))).digest()


@functools.cache
def _say_once(message: str) -> None:
    _log.info(message)


class KernelCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Read now: an upgrade may replace the files before this process compiles.
        self._source = _reachable_source_digest(Path(function.__code__.co_filename).resolve())

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = (self._source, str(signature), codegen.magic_tuple(), numba.__version__, sys.version, CHECK_BOUNDS)
        return cache_folder() / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            stored = self._path(sig, target_context.codegen()).read_bytes()
            checksum, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                # No target_context.refresh(): loading needs none of the compiler's slow imports.
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        _say_once("compiling kernels for this machine; it takes a minute or more, once")
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        path, payload = self._path(sig, cres.codegen), dumps(cres._reduce())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                with open(Path(scratch, "entry"), "wb") as file:
                    file.write(hashlib.sha256(payload).digest() + payload)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(file.name, path)
        except OSError as error:
            _say_once(
                f"cannot keep kernels in {path.parent} ({error.strerror}); set EDGEVO_CACHE_DIR to a writable folder"
            )
            return
        with contextlib.suppress(OSError):  # another process may be pruning too
            older = sorted(set(path.parent.glob(f"{self._name}-*")) - {path}, key=os.path.getmtime, reverse=True)
            for entry in older[ENTRIES_PER_KERNEL - 1 :]:
                entry.unlink()
