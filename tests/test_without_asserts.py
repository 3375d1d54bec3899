"""``python -O`` removes every assert statement, so none of them may do any work."""

import ast
import subprocess
import sys
from pathlib import Path

import gaussex as gx

TESTS = Path(__file__).parent
# Between them, these take each route. pytest keeps the tests' own asserts by rewriting them.
QUICK_PART = [
    "patches/test_patches.py::test_ten_billion_cells",
    "patches/test_patches.py::test_a_grid_and_its_points_agree",
    "patches/test_patches.py::test_a_varying_mean_on_a_long_interval",
    "patches/test_patches.py::test_patches_serve_t_f_and_chi_squared_fields",
    "questions/test_clusters.py::test_full_enumeration_is_exact",
    "questions/test_clusters.py::test_bad_input",
    "routes/test_choice.py::test_the_diagnostics_name_the_route_and_why_not_another",
    "routes/test_choice.py::test_common_levels_need_no_peaks",
]


def test_no_assert_in_the_source_binds_a_name():
    for path in Path(gx.__file__).parent.rglob("*.py"):
        statements = ast.walk(ast.parse(path.read_text()))
        for statement in (each for each in statements if isinstance(each, ast.Assert)):
            bindings = [node for node in ast.walk(statement) if isinstance(node, ast.NamedExpr)]
            assert not bindings, f"{path.name}, line {statement.lineno}"


def test_a_quick_part_of_the_suite_passes_under_python_o():
    command = [sys.executable, "-O", "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    tests = [str(TESTS / name) for name in QUICK_PART]
    finished = subprocess.run(command + tests, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stdout + finished.stderr
