"""Build each ``csrc/NAME.pyx`` as ``gaussex.core._NAME``, and compile every loop."""

import os
import subprocess
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildWithLoops(build_ext):
    def run(self):
        """A wheel for other machines sets GAUSSEX_PORTABLE, since the loops suit this one alone."""
        super().run()
        if not os.environ.get("GAUSSEX_PORTABLE"):
            # If this fails, the loops are compiled on first use.
            subprocess.run(
                [sys.executable, "-B", "-m", "gaussex.questions.precompile"],
                cwd="." if self.inplace else self.build_lib,
                env=os.environ | {"GAUSSEX_BUILDING": "1"},
                check=False,
            )


extensions = [
    Extension(f"gaussex.core._{path.stem}", [path.as_posix()])
    for path in sorted(Path("csrc").glob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
}
setup(
    cmdclass={"build_ext": BuildWithLoops},
    ext_modules=cythonize(extensions, compiler_directives=directives, build_dir="build/cython"),
)
