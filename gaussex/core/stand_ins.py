"""Stand-ins for ``min``, ``max``, ``np.empty`` and ``np.zeros`` in compiled loops.

Numba compiles each of these as a function of its own, anew for each combination of types. The
stand-ins emit the same few instructions in place. Loops keep the usual names: `UseStandIns`
makes the exchange while they are compiled.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.extending import intrinsic

_SCALARS = (types.Boolean, types.Integer, types.Float)


def _extreme(beats: Callable[[Any, Any], bool]) -> Any:
    """Return ``min`` or ``max`` of two numbers. As in Python, the first wins a tie or a NaN."""

    def extreme(typing: Any, first: Any, second: Any) -> Any:
        if not (isinstance(first, _SCALARS) and isinstance(second, _SCALARS)):
            return None
        kind = typing.unify_types(first, second)

        def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
            a, b = values
            compare = context.get_function(beats, types.boolean(kind, kind))
            return builder.select(compare(builder, (b, a)), b, a)

        return kind(kind, kind), emit

    return intrinsic(extreme)


def _allocator(zeroed: bool) -> Any:
    """Return ``np.zeros`` if zeroed, and otherwise ``np.empty``."""

    def allocate(typing: Any, shape: Any, dtype: Any) -> Any:
        """Return the signature of the call, and the function that emits its code."""
        # These are private, and so are imported only by the versions of Numba that we have tested.
        from numba.core.typing.npydecl import parse_dtype, parse_shape
        from numba.np.arrayobj import _empty_nd_impl, _parse_shape

        if parse_dtype(dtype) is None or parse_shape(shape) is None:
            return None
        kind = types.Array(parse_dtype(dtype), parse_shape(shape), "C")

        def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
            lengths = _parse_shape(context, builder, shape, values[0])
            array = _empty_nd_impl(context, builder, kind, lengths)
            if zeroed:
                cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
            return array._getvalue()  # noqa: SLF001

        return kind(shape, dtype), emit

    return intrinsic(allocate)


# Each function, with the number of positional arguments for which its stand-in serves.
_STAND_INS = (
    (min, 2, _extreme(operator.lt)),
    (max, 2, _extreme(operator.gt)),
    (np.empty, 2, _allocator(zeroed=False)),
    (np.zeros, 2, _allocator(zeroed=True)),
)


def _global_value(code: Any, variable: Any) -> object:
    """Return the global, or the attribute of NumPy, that a variable holds; otherwise None."""
    definition = guard(get_definition, code, variable)
    if isinstance(definition, ir.Global):
        return definition.value
    is_attribute = isinstance(definition, ir.Expr) and definition.op == "getattr"
    if is_attribute and _global_value(code, definition.value) is np:
        return getattr(np, definition.attr, None)
    return None


def _stand_in_for(code: Any, statement: Any) -> object:
    """Return the stand-in for the function that a statement calls, or None if there is none."""
    call = statement.value if isinstance(statement, ir.Assign) else None
    if not isinstance(call, ir.Expr) or call.op != "call" or call.kws or call.vararg:
        return None
    called = _global_value(code, call.func)
    for function, arguments, stand_in in _STAND_INS:
        if called is function and len(call.args) == arguments:
            return stand_in
    return None


@register_pass(mutates_CFG=False, analysis_only=False)
class UseStandIns(FunctionPass):
    """The step of compilation that redirects calls to their stand-ins."""

    _name = "gaussex_stand_ins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        """Redirect the calls, and tell Numba that the code may have changed."""
        code = state.func_ir
        for block in code.blocks.values():
            body = []
            for statement in block.body:
                stand_in = _stand_in_for(code, statement)
                if stand_in is not None:
                    place = statement.loc
                    variable = block.scope.redefine("$stand_in", place)
                    body.append(ir.Assign(ir.Global("stand_in", stand_in, place), variable, place))
                    statement.value.func = variable
                body.append(statement)
            block.body = body
        code._definitions = build_definitions(code.blocks)  # noqa: SLF001
        return True
