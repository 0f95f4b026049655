"""Results as text."""

from collections.abc import Iterable, Sequence

from turns import Spread


def layout(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """The lines of a table. Its first column names the rows."""
    cells = [heads, *rows]
    name_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = [title]
    for name, *figures in cells:
        aligned = [figure.rjust(width) for figure, width in zip(figures, widths, strict=True)]
        lines.append("   ".join([f"  {name:<{name_width}}", *aligned]).rstrip())
    return lines


def with_quartiles(values: Spread) -> str:
    return f"{values['median']:.2f} ({values['lower_quartile']:.2f} to {values['upper_quartile']:.2f})"


def milliseconds(seconds: Spread) -> str:
    return f"{1e3 * seconds['median']:.1f} ms"
