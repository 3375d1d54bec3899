"""The first call, as from a portable wheel: ``python bench/first_call.py [--release PYTHON]``."""

import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import row, start
from release import ROOT, released_python, without_checkout

README_EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
GRADIENT = """
import numpy as np, gaussex as gx
gx.multivariate_normal_logcdf_grad(np.ones(5), np.zeros(5), 0.5 + 0.5 * np.eye(5))
"""


class PortableCopy:
    """A copy of the package that an interpreter has, without any compiled loops."""

    def __init__(self, python, package, folder):
        self.python = python
        self.folder = folder
        ignore = shutil.ignore_patterns("__pycache__", "compiled")
        shutil.copytree(package, folder / "gaussex", ignore=ignore)

    def forget_loops(self):
        """Empty the cache of compiled loops."""
        shutil.rmtree(self.folder / "loops", ignore_errors=True)

    def seconds(self, code):
        """Return the CPU time of a new process that runs the code, from its start to its exit."""
        env = without_checkout()
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        env["PYTHONPYCACHEPREFIX"] = str(self.folder / "bytecode")
        env["NUMBA_CACHE_DIR"] = str(self.folder / "loops")
        env["XDG_CACHE_HOME"] = str(self.folder / "loops")
        env["OMP_NUM_THREADS"] = "1"
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [self.python, "-c", code]
        subprocess.run(command, cwd=self.folder, env=env, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def released_package(python):
    """Return the folder in which an interpreter has the package installed."""
    command = [python, "-P", "-c", "import gaussex; print(gaussex.__path__[0])"]
    return subprocess.check_output(command, env=without_checkout(), text=True).strip()


def compare(code, options):
    """Print the median times of the release and of this checkout, which take turns."""
    python = os.path.abspath(released_python(options.release))
    with tempfile.TemporaryDirectory() as folder:
        copies = [
            PortableCopy(python, released_package(python), Path(folder) / "release"),
            PortableCopy(sys.executable, ROOT / "gaussex", Path(folder) / "checkout"),
        ]
        for copy in copies:
            copy.seconds(code)  # This writes Python's bytecode, as pip would have done.
        row("Run", "Release, s", "Now, s", "Ratio", header=True)
        for run in ("first", "later"):
            times = [[], []]
            for _ in range(options.repeats):
                for copy, own_times in zip(copies, times):
                    if run == "first":
                        copy.forget_loops()
                    own_times.append(copy.seconds(code))
            released, now = map(statistics.median, times)
            row(run, released, now, now / released)


def readme(options):
    """The README's example, in CPU seconds."""
    compare(README_EXAMPLE, options)


def gradient(options):
    """The gradient of one orthant probability in five dimensions, in CPU seconds."""
    compare(GRADIENT, options)


def precompile(options):
    """gaussex.precompile(), which a build from source also runs, in CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        copy = PortableCopy(sys.executable, ROOT / "gaussex", Path(folder))
        row("Run", "Now, s", header=True)
        for run in ("first", "later"):
            row(run, copy.seconds("import gaussex; gaussex.precompile()"))


if __name__ == "__main__":
    start(__doc__, [readme, gradient, precompile], release="", repeats=3)
