"""Compiled loops on disk, with one file for each loop and signature.

Numba's own cache misses a change to a callee in another file, and it reads only from a folder to
which it can also write. This one reads from every folder, and writes to the first that allows it.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_CORE = Path(__file__).parent

# A loop may inline code from any file of the core, so a change to one of them outdates them all.
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in sorted(_CORE.glob("*.py"))))

# A build from source compiles the loops into this folder.
SHIPPED = _CORE / "compiled"

# The build sets this environment variable, so that the shipped folder is the only one in use.
BUILDING = "GAUSSEX_BUILDING"


def remove_outdated_shipped_loops() -> None:
    """Delete the loops that an earlier build compiled from other source."""
    for path in SHIPPED.glob("*"):
        if f"-{_DIGEST:08x}-" not in path.name:
            path.unlink()


def _folders_to_write() -> list[Path]:
    """Return the folders that may receive a loop, in Numba's order of preference."""
    if os.environ.get(BUILDING):
        return [SHIPPED]
    user_wide = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    folders = [_CORE / "__pycache__", user_wide / "gaussex"]
    if numba.config.CACHE_DIR:
        folders.insert(0, Path(numba.config.CACHE_DIR) / "gaussex")
    return folders


def _write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that another process sees either all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def writable_folder() -> Path | None:
    """Return the folder in which newly compiled loops are saved, or None if there is none."""
    for folder in _folders_to_write():
        probe = folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):
            _write_atomically(probe, b"")
            probe.unlink()
            return folder
    return None


class LoopCache(NullCache):
    """The cache of one loop. If it is damaged, full or read-only, that only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        module = function.__module__.rpartition(".")[-1]
        self._name = f"{module}.{function.__name__}"

    def _file_name(self, signature: object, codegen: Any) -> str:
        """Name the file after everything on which its machine code depends."""
        versions = (
            platform.python_version_tuple()[:2],
            getattr(sys, "abiflags", ""),
            numba.__version__,
            llvmlite.__version__,
        )
        processor = codegen.magic_tuple()
        key = hashlib.sha256(repr((signature, versions, processor)).encode()).hexdigest()
        return f"{self._name}-{_DIGEST:08x}-{key[:16]}.nbc"

    def load_overload(self, signature: object, context: Any) -> object:
        """Return the loop as compiled for this signature, or None if no folder holds it."""
        context.refresh()
        for folder in (SHIPPED, *_folders_to_write()):
            # A missing file raises OSError, and a damaged one can raise anything.
            with contextlib.suppress(Exception):
                path = folder / self._file_name(signature, context.codegen())
                checksum, content = pickle.loads(path.read_bytes())
                if checksum == zlib.crc32(content):
                    return CompileResult._rebuild(context, *pickle.loads(content))  # noqa: SLF001
        return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        """Save a loop that has just been compiled, if that is possible."""
        with contextlib.suppress(Exception):
            folder = writable_folder()
            # Dynamic globals are addresses in this process, which would mean nothing in another.
            if folder is None or compiled.library.has_dynamic_globals:
                return
            # The annotated source takes long to write out, and only a debugger would read it.
            content = dumps(compiled._replace(type_annotation="")._reduce())  # noqa: SLF001
            path = folder / self._file_name(signature, compiled.codegen)
            _write_atomically(path, pickle.dumps((zlib.crc32(content), content)))
