"""How loops are compiled, where they are saved, and what the user is told meanwhile."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

import gaussex as gx
from gaussex.core import compiler

COUNT = """
import numpy as np
from gaussex.core.paths import count, ratio
assert count(np.ones(3), np.zeros(3)) == 3
ratio(np.ones(3, int), 1.0, np.empty(3))
print("compiled" if count.stats.cache_misses or ratio.stats.cache_misses else "loaded")
"""

# Permissions do not stop root, so this refuses every write in the way that a read-only disk does.
READ_ONLY = """
import errno, os, sys
def refuse_writes(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse_writes)
"""

FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
"""


class Install:
    """A copy of the package with no compiled loops, and a home folder of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.core = folder / "gaussex" / "core"
        ignore = shutil.ignore_patterns("__pycache__", "compiled")
        shutil.copytree(Path(gx.__file__).parent, folder / "gaussex", ignore=ignore)

    def run(self, code, stderr=subprocess.PIPE, **variables):
        """Return what the code prints, and check that it is silent on a piped standard error."""
        env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
        env |= {"HOME": str(self.folder), "XDG_CACHE_HOME": str(self.folder)} | variables
        command = [sys.executable, "-B", "-c", code]
        done = subprocess.run(
            command, cwd=self.folder, env=env, stdout=subprocess.PIPE, stderr=stderr, text=True
        )
        assert not done.stderr
        assert done.returncode == 0
        return done.stdout.strip()

    def notices(self, code):
        """Return the lines that the code writes to standard error when that is a terminal."""
        screen, terminal = os.openpty()
        self.run(code, stderr=terminal)
        os.write(terminal, b"end")
        text = b""
        while not text.endswith(b"end"):
            text += os.read(screen, 4096)
        os.close(terminal)
        os.close(screen)
        return text.decode().splitlines()[:-1]


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.mark.parametrize("variables", [{"GAUSSEX_BUILDING": "1"}, {}], ids=["shipped", "saved"])
def test_a_read_only_install_loads_its_loops(install, variables):
    assert install.run(READ_ONLY + COUNT) == "compiled"
    assert install.run(COUNT, **variables) == "compiled"
    folder = "compiled" if variables else "__pycache__"
    assert {path.parent for path in install.folder.rglob("*.nbc")} == {install.core / folder}
    assert install.run(READ_ONLY + COUNT) == "loaded"


def test_precompile_refuses_when_it_could_save_nothing(install):
    code = "import gaussex\ntry: gaussex.precompile()\nexcept PermissionError as e: print(e)"
    assert "NUMBA_CACHE_DIR" in install.run(READ_ONLY + code)


def test_a_loop_is_compiled_again_for_other_source_or_another_processor(install):
    assert install.run(COUNT) == "compiled"
    assert install.run(COUNT, NUMBA_CPU_NAME="generic") == "compiled"
    assert install.run(COUNT) == "loaded"
    with (install.core / "lanes.py").open("a") as source:
        source.write("# A change to another file of the core.\n")
    assert install.run(COUNT) == "compiled"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_broken_cache_costs_only_time(install):
    cache = install.folder / "cache"
    assert install.run(FULL_DISK + COUNT, NUMBA_CACHE_DIR=str(cache)) == "compiled"
    assert not list(cache.rglob("*.*"))
    assert install.run(COUNT, NUMBA_CACHE_DIR=str(cache)) == "compiled"
    emptied, altered = sorted(cache.rglob("*.nbc"))
    emptied.write_bytes(b"")
    content = bytearray(altered.read_bytes())
    content[len(content) // 10] ^= 0xFF
    altered.write_bytes(content)
    assert install.run(COUNT, NUMBA_CACHE_DIR=str(cache)) == "compiled"
    assert altered.read_bytes() != content
    assert install.run(COUNT, NUMBA_CACHE_DIR=str(cache)) == "loaded"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_a_terminal_is_told_once_and_only_of_a_real_compilation(install):
    [unsaved] = install.notices(READ_ONLY + COUNT)
    assert "compiling" in unsaved and "NUMBA_CACHE_DIR" in unsaved
    [saved] = install.notices(COUNT)
    assert "compiling" in saved and "happens once" in saved
    assert install.notices(COUNT) == []


def test_it_compiles_without_a_standard_error(install):
    assert install.run("import sys; sys.stderr = None" + COUNT) == "compiled"


@pytest.fixture(params=[True, False], ids=["this Numba", "an untested Numba"])
def lean(request, monkeypatch):
    """Return a decorator that compiles with our compiler, and uses no cache."""
    monkeypatch.setattr(compiler, "_IS_TESTED", compiler._IS_TESTED and request.param)
    return numba.njit(pipeline_class=compiler.LeanCompiler)


def test_a_failed_compilation_leaves_numba_and_the_collector_as_they_were(lean):
    with pytest.raises(numba.TypingError):
        lean(lambda x: x.missing)(1)
    assert gc.isenabled()
    assert cpu_target.target_context.codegen()._library_class is JITCodeLibrary


def test_a_user_can_share_a_helper_of_numba_that_we_compiled_first(lean):
    def middle(x):
        return np.sort(x)[len(x) // 2]

    values = np.array([3, 1, 2], np.int16)
    assert lean(middle)(values) == numba.njit(middle)(values) == 2
