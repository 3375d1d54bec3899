from gaussex.inputs.types import Array

def chains(
    correlation: Array, low: Array, high: Array, points: Array, signs: Array
) -> tuple[Array, Array, Array, Array, Array, Array]: ...
