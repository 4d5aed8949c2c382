"""The few things about a traced program that differ from one JAX to the next."""

from collections.abc import Mapping, Sequence
from typing import Any


def opened(program: Any) -> tuple[Any, list[Any]]:
    """A jaxpr, and the values of its first inputs if it is closed. From JAX 0.11 on, both are one type."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def apply(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of one operation of a program."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def scan_counts(options: Mapping[str, Any]) -> tuple[int, int]:
    """How many operands of a scan are shared by all turns, and how many are carried."""
    if "num_consts" in options:
        return options["num_consts"], options["num_carry"]
    shared, carried, _ = options["ft_in"].unpack()
    return len(shared), len(carried)
