"""Backgrounds from the soundings of CM1 and WRF."""

import copy
import hashlib
import os
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.console import say
from ..runtime.errors import InputError, on_first_rank, require_choice, together
from ..runtime.ranges import greatest
from ..runtime.rounding import ROUNDING, apart
from ..runtime.startup import MPI
from .background import Air, air_in_equilibrium
from .moist_air import EPSILON, pressure_of, saturation_pressure
from .sounding_file import read_sounding
from .thermodynamics import C_P, GRAVITY, P_0, R_D, cell_mean

_SHORTFALL = 0.01  # of the top layer. A sounding may miss that layer's middle by so much, as its heights are rounded.


def _saturation(temperature: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The saturation mixing ratio in kg/kg. As in CM1, vapour makes up at most half of the pressure."""
    partial = np.minimum(saturation_pressure(temperature), pressure / 2)
    return EPSILON * partial / (pressure - partial)


class Sounding:
    """A moist background with a wind, interpolated linearly between the rows of the file `path`. Collective.

    Ranks of `comm` may name different files, as members of an ensemble do. One rank reads each.
    `interpolate` is "vapour" for the mixing ratio, as in WRF, or "humidity" for the relative humidity, as in CM1.
    Vapour beyond saturation becomes cloud. A dry model takes the θ and the wind alone.
    """

    def __init__(self, path: str | os.PathLike[str], *, interpolate: str = "vapour", comm: Any = None) -> None:
        require_choice("interpolate", interpolate, ["vapour", "humidity"])
        self._path, self._interpolate = path, interpolate
        comm = MPI.COMM_WORLD if comm is None else comm
        paths = comm.allgather(str(path))
        readers = comm.Split(paths.index(str(path)))  # those that name the same file
        try:
            with together(comm):
                self._file = on_first_rank(readers, lambda: self._read(readers))
        finally:
            readers.Free()
        self.surface_pressure = 100 * self._file.pressure
        self._take(self._file.rows)

    def _read(self, comm: Any) -> Any:
        try:
            file = read_sounding(self._path)
        except InputError as error:
            raise InputError(f"cannot use the sounding '{self._path}': {error}.") from None
        for repair in file.repairs:
            self._note(comm, repair)
        return file

    def _take(self, rows: np.ndarray) -> None:
        self._heights, self._theta, self._vapour, self._u, self._v = rows.T

    def _note(self, comm: Any, text: str) -> None:
        if comm.rank == 0:
            say(f"note: in the sounding '{self._path}', {text}.")

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """θ in K."""
        return np.interp(z, self._heights, self._theta)

    def _vapour_from_humidity(self, z: np.ndarray) -> np.ndarray:
        """In kg/kg. CM1 finds the pressure, temperature and humidity of each row, and interpolates all three."""
        vapour = self._vapour / 1e3
        virtual = self._theta * (1 + vapour / EPSILON) / (1 + vapour)
        falls = GRAVITY * np.diff(self._heights) / (C_P * cell_mean(virtual))
        exner = (self.surface_pressure / P_0) ** (R_D / C_P) - np.cumsum([0, *falls])
        exner = np.maximum(exner, 1e-3)  # Rows far above the lid may have no air left.
        rows = self._theta * exner, pressure_of(exner)
        humidity = np.interp(z, self._heights, vapour / _saturation(*rows))
        return humidity * _saturation(*(np.interp(z, self._heights, values) for values in rows))

    def air(self, z: np.ndarray, exner: np.ndarray) -> Air:
        if self._interpolate == "humidity":
            water = self._vapour_from_humidity(z)
        else:
            water = np.interp(z, self._heights, self._vapour) / 1e3
        return air_in_equilibrium(self(z) * exner, exner, water)

    def wind(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and v in m/s."""
        return np.interp(z, self._heights, self._u), np.interp(z, self._heights, self._v)

    def up_to_lid(self, mesh: Mesh) -> "Sounding":
        """This sounding, extrapolated to the lid. As in CM1, it must reach the top layer's middle. Collective."""
        rows, top, lid = self._file.rows, self._heights[-1], mesh.levels[-1]
        if top >= lid:
            return self
        middle = greatest(mesh.comm, mesh.raised(mesh.heights[-1:]).max())
        if top < middle - _SHORTFALL * 2 * (lid - middle):
            ends, needed = apart(top, middle)
            raise InputError(
                f"cannot use the sounding '{self._path}': it ends at {ends} m, on line {self._file.last_line}, below "
                f"the middle of the top layer at {needed} m. Add rows, or check that its heights are in metres."
            )
        if lid - top > ROUNDING * lid:
            ends, needed = apart(top, lid)
            self._note(mesh.comm, f"the rows end at {ends} m, and are extrapolated to the lid at {needed} m")
        # The slope is taken over as much again below the last row, since two close rows may give a wild one.
        below = [np.interp(2 * top - lid, self._heights, values) for values in rows.T[1:]]
        theta, vapour, u, v = 2 * rows[-1, 1:] - below
        longer = copy.copy(self)
        longer._take(np.vstack([rows, [lid, theta, max(vapour, 0), u, v]]))
        return longer

    def __repr__(self) -> str:
        pressure, rows, *_ = self._file
        digest = hashlib.sha256(rows.tobytes()).hexdigest()[:12]  # A run may resume from a moved file.
        manner = ", interpolated in humidity" if self._interpolate == "humidity" else ""
        return f"sounding {digest} of {len(rows)} rows from {pressure:g} hPa{manner}"
