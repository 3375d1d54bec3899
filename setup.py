"""Build each ``csrc/NAME.pyx`` as the module ``gaussex.core._NAME``."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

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
setup(ext_modules=cythonize(extensions, compiler_directives=directives, build_dir="build/cython"))
