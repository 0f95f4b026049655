"""The flags of a case on the sphere."""

import math
from typing import Any

from ..runtime.errors import require_count, require_duration
from ..runtime.rounding import ROUNDING, unwrapped
from .flags import Parser, count

_QUARTER_DAY = 21600.0  # s
# On the sphere each tenfold costs more iterations than in a box, and a step's truncation error is far larger.
_SHALLOW_RTOL, _SHELL_RTOL = 1e-3, 1e-2


class SphereParser(Parser):
    """Its arguments are the defaults: `cells` along an edge of the cube, `dt` (the step that suits them), `tmax` and
    `output_every` in s, and for a shell `nz`. Add your own flags with `add_argument`.

    The result of `parse_args` has `cells`, any `nz`, and the dictionaries `model` and `simulation`, of arguments
    for `CompressibleEuler` or `ShallowWater` and for `Simulation`.
    """

    def __init__(
        self, description: str | None, *, cells: int, dt: float, tmax: float, output_every: float, nz: int | None = None
    ) -> None:
        super().__init__(description)
        self._cells, self._dt = require_count("cells", cells), require_duration("dt", dt)
        add = self.add_argument
        edge = "cells along an edge of the cube, for the mesh CN; C48 has 208 km at the equator (default: %(default)s)"
        add("--cells", type=count, default=self._cells, metavar="N", help=edge)
        if nz is not None:
            add("--nz", type=count, default=require_count("nz", nz), help="number of layers (default: %(default)s)")
        usual_step = f"{self._dt:g} s at C{self._cells}, and in proportion to the cells' size"
        self._add_time_flags(usual_step, unwrapped(tmax), unwrapped(output_every))
        if nz is None:
            self._add_solver_flags("0.5", _SHALLOW_RTOL)
        else:
            self._add_solver_flags("0.55", _SHELL_RTOL)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = super().parse_args(args, namespace)
        usual = self._dt * self._cells / flags.cells
        if flags.cells != self._cells:  # Steps should still land on whole days.
            usual = _QUARTER_DAY / math.ceil(_QUARTER_DAY / usual * (1 - ROUNDING))
        self._gather(flags, flags.dt or (10 * usual if flags.cfl else usual))
        return flags
