"""Model time, for people."""

DAY = 86400.0  # s


def moment(time: float, in_days: bool, digits: int = 10) -> str:
    """A `time` in s, such as "t = 500 s" or "day 2.5". What is less than a hundredth of a day stays in seconds."""
    if in_days and not 0 < time < DAY / 100:
        return f"day {time / DAY:.{min(digits, 6)}g}"
    return f"t = {time:.{digits}g} s"
