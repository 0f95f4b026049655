"""exp, log and powers, for formulas that serve both numpy arrays and the Lanes of a kernel.

On Lanes they are good to a few units in the last place. Where numpy's give no finite number, neither do they,
except that exp stays between e⁻⁷⁰⁰ and e⁷⁰⁰.
"""

import math
import operator
from typing import Any

import numpy as np
from numba.extending import overload

from .kernel import PART_OPTIONS, part
from .lanes import Lanes, exponent, larger, power_of_two, smaller, where_positive

_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # Its products with exponents are exact.
_LN2_LOW = 1.9082149292705877e-10  # the rest of ln 2
_WHOLE = 1.5 * 2.0**52  # Adding this rounds to a whole number.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))


@part
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """From an even count of coefficients, the highest first. Two sums wait less for each other than one."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for index in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[index], even * square + coefficients[index + 1]
    return odd * x + even


def exp(x: Any) -> Any:
    return np.exp(x)


def log(x: Any) -> Any:
    return np.log(x)


@overload(exp, jit_options=PART_OPTIONS)
def _exp(x: Any) -> Any:
    def on_lanes(x: Any) -> Any:
        x = smaller(700.0, larger(-700.0, x))
        n = (x * (1 / (_LN2_HIGH + _LN2_LOW)) + _WHOLE) - _WHOLE
        return _polynomial(_EXP_SERIES, (x - n * _LN2_HIGH) - n * _LN2_LOW) * power_of_two(n)

    return on_lanes if isinstance(x, Lanes) else None


@overload(log, jit_options=PART_OPTIONS)
def _log(x: Any) -> Any:
    def on_lanes(x: Any) -> Any:
        n = exponent(x * math.sqrt(2))
        m = x * power_of_two(-n)  # from √½ to √2
        s = (m - 1) / (m + 1)
        return where_positive(x, n * _LN2_HIGH + (s * _polynomial(_ATANH_SERIES, s * s) + n * _LN2_LOW), math.nan)

    return on_lanes if isinstance(x, Lanes) else None


@overload(operator.pow, jit_options=PART_OPTIONS)
def _power(x: Any, y: Any) -> Any:
    def on_lanes(x: Any, y: Any) -> Any:
        return exp(y * log(x))

    return on_lanes if isinstance(x, Lanes) else None
