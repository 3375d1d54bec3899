"""Numba's compiler, without the work that it repeats for every function that a loop calls.

Numba optimises each helper three times and makes machine code of it, and that includes its own
helpers, such as ``min`` and ``np.empty``. It then copies the helper into the caller and does all
of this again. Here a helper is only tidied, and the loop that Python calls is optimised once.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

# `_LeanLibrary` overrides private methods of Numba, so it serves only the versions on which it has
# been tested. Other versions compile the same loops in Numba's own way, which takes longer.
_OLDEST_TESTED_NUMBA = (0, 62)
_NEWEST_TESTED_NUMBA = (0, 68)
_IS_TESTED = _OLDEST_TESTED_NUMBA <= numba.version_info.short <= _NEWEST_TESTED_NUMBA

# These steps inline closures and fuse array expressions. Our loops use neither, and the search for
# them takes a twentieth of the time.
_NEEDLESS_STEPS = (InlineClosureLikes, NopythonRewrites)

# Numba's symbols begin so for an entry point from Python, and for a call in a mutual recursion.
_ENTRY_POINT = "_ZN7cpython"
_RECURSIVE_CALL = ".numba.unresolved$"


class _LeanLibrary(JITCodeLibrary):
    """The LLVM code of one function, which becomes machine code only if Python can call it."""

    def _optimize_functions(self, module: Any) -> None:
        """Tidy new code just enough for Numba to cancel its needless counting of references."""
        module.data_layout = self._codegen._data_layout  # noqa: SLF001
        for function in module.functions:
            if function.is_declaration:
                continue
            passes = llvm.create_new_function_pass_manager()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.add_refprune_pass()
            passes.run(function, self._codegen._pass_builder(opt=0))  # noqa: SLF001

    def _needs_machine_code(self) -> bool:
        """Return whether anything will ask for the address of this function."""
        symbols = [*self._final_module.functions, *self._final_module.global_variables]
        return any(symbol.name.startswith((_ENTRY_POINT, _RECURSIVE_CALL)) for symbol in symbols)

    def _optimize_final_module(self) -> None:
        """Optimise a loop in full. Set a helper's code aside, for its callers to copy."""
        if self._needs_machine_code():
            passes, builder = self._codegen._module_pass_manager()  # noqa: SLF001
            passes.run(self._final_module, builder)
            return
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # Several callers may each hold a copy.
        # Numba makes machine code of what is left, and needs only its global variables.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "internal"
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder(opt=0))  # noqa: SLF001


@contextlib.contextmanager
def _lean_libraries(codegen: Any) -> Iterator[None]:
    """Use `_LeanLibrary` within the block. Numba's lock keeps other compilations out of it."""
    if not _IS_TESTED:
        yield
        return
    before = codegen._library_class  # noqa: SLF001
    codegen._library_class = _LeanLibrary  # noqa: SLF001
    try:
        yield
    finally:
        codegen._library_class = before  # noqa: SLF001


@contextlib.contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Pause the collector, which would search the compiler's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class LeanCompiler(Compiler):
    """The compiler of a loop, and of everything that the loop calls."""

    def define_pipelines(self) -> list[Any]:
        """Return Numba's steps of compilation, less the needless ones."""
        [pipeline] = super().define_pipelines()
        if _IS_TESTED:
            pipeline.passes = [step for step in pipeline.passes if step[0] not in _NEEDLESS_STEPS]
            pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile a function that no cache holds."""
        with _garbage_collector_paused(), _lean_libraries(self.state.targetctx.codegen()):
            return super().compile_extra(function)
