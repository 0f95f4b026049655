"""Numbers as people have them: in single precision, wrapped in arrays, or written in more than one way."""

import numbers
import re
from fractions import Fraction
from typing import Any

import numpy as np

# A few units in the last place of single precision. It applies to doubles too, which may once have been single.
ROUNDING = 2.0**-21
_NUMBER_IN_REPR = re.compile(r"(?<=[=(\[ ])(np\.\w+\()?(?P<digits>-?\d+\.?\d*(e[+-]\d{1,3})?)(?(1)\))(?=[,)\]]|$)")


def unwrapped(value: Any) -> Any:
    """The number in an array that holds just one, as netCDF and xarray give them. Anything else stays as it is."""
    has_unit = hasattr(type(value), "magnitude") or hasattr(type(value), "unit")  # which numpy would drop
    if isinstance(value, numbers.Real) or has_unit or not hasattr(value, "__array__"):
        return value
    array = np.asanyarray(value)
    return array.item() if array.size == 1 and array.dtype.kind in "iuf" and not np.ma.is_masked(array) else value


def unrounded(value: float) -> float:
    """The short decimal or simple fraction, such as 0.1 or 1/3, that single precision has made into `value`, if any."""
    numerator, denominator = value.as_integer_ratio()
    if denominator > 1 and 2**14 < abs(numerator) < 2**24:  # It fills single precision's 24 bits, or nearly.
        for simple in float(f"{value:.6g}"), float(Fraction(value).limit_denominator(1000)):
            if float(np.float32(simple)) == value:
                return simple
    return value


def apart(first: float, second: float, digits: int = 6) -> tuple[str, str]:
    """Two numbers for a message, with as many more `digits` as it takes to show that they differ."""
    while first != second and digits < 17 and f"{first:.{digits}g}" == f"{second:.{digits}g}":
        digits += 1
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def in_one_spelling(setting: Any) -> Any:
    """A run's `setting`, in whose text 300, 300.0 and np.float32(300.0) have become the same."""
    if isinstance(setting, list):
        return [in_one_spelling(item) for item in setting]
    if isinstance(setting, str):
        return _NUMBER_IN_REPR.sub(lambda match: str(Fraction(match["digits"])), setting)
    return setting
