"""A progress bar that compiled code can move."""

import itertools
from typing import Any

import numpy as np

from jaxdd._jax.host import HostFunction
from jaxdd._runtime.processes import progress_bar

_bars: dict[int, Any] = {}
_numbers = itertools.count(1)


@HostFunction
def show(bar: np.ndarray, taken: np.ndarray, steps: np.ndarray, going: np.ndarray) -> np.int32:
    """Move a bar on. Its number is zero before it opens, and negative once it has closed."""

    number = int(bar)
    if number == 0:
        number = next(_numbers)
        _bars[number] = progress_bar(total=int(steps), desc="time steps", unit="step")
    if number in _bars:
        _bars[number].update(int(taken) - _bars[number].n)
        if going and taken < steps:
            return np.int32(number)
        _bars.pop(number).close()
    return np.int32(-1)
