"""The Courant numbers of a wind, and those at which the scheme is stable."""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..kernels.lanes import larger
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from ..runtime.startup import MPI
from ..spaces.faces import Faces
from ..spaces.local import LocalArray


def stable_courant(mesh: Mesh, space: str, projection: str = "A") -> float:
    """The greatest c_x + c_y + c_z with no growing mode, for any direction of the wind.

    tests/transport/test_stability.py checks these by von Neumann analysis.
    """
    if space == "rho":
        return 0.75
    if space == "dg1":
        return 0.409
    if projection == "B":
        return 0.36
    return 0.79 if mesh.dimension == 1 else 0.69


class CourantRates(NamedTuple):
    """The largest of any cell, for a step of 1 s. Along each axis, the faster of a cell's two faces counts."""

    total: float  # c_x + c_y + c_z
    horizontal: float  # c_x + c_y
    stretching: float  # the difference between the two faces along one axis, such as |∂u/∂x|


@kernel
def _largest_in_each_layer(mesh: Connectivity, geometry: Geometry, wind: Faces, out: np.ndarray) -> None:
    """Raise `out` (the fields of CourantRates, layers) to each cell's rates times its layer's thickness."""
    for cell in range(len(wind.levels)):
        per_area = 1 / geometry.area[cell]
        for k in layers(out.shape[-1]):
            below, above = wind.levels[cell, k], wind.levels[cell, k + 1]
            vertical = larger(larger(below, -below), larger(above, -above))
            horizontal, stretching = 0.0, larger(above - below, below - above)
            for axis in range(len(mesh.axes)):
                a = mesh.outward[cell, 2 * axis] * wind.sides[mesh.facets[cell, 2 * axis], k]
                b = mesh.outward[cell, 2 * axis + 1] * wind.sides[mesh.facets[cell, 2 * axis + 1], k]
                horizontal += larger(larger(a, -a), larger(b, -b))
                stretching = larger(stretching, larger(a + b, -a - b))
            out[0, k] = larger(out[0, k], (vertical + horizontal) * per_area)
            out[1, k] = larger(out[1, k], horizontal * per_area)
            out[2, k] = larger(out[2, k], stretching * per_area)


def courant_rates(wind: LocalArray) -> CourantRates:
    """Of a wind given by its fluxes, whose ghosts must be fresh. Collective."""
    mesh = wind.mesh
    in_owned_columns = Faces(wind.faces.sides, wind.faces.levels[: mesh.columns])
    by_layer = padded_zeros((len(CourantRates._fields), mesh.layers))[:, : mesh.layers]
    _largest_in_each_layer(mesh.connectivity, mesh.geometry, in_owned_columns, by_layer)
    rates = (by_layer / mesh.geometry.thickness).max(axis=1)
    rates[np.isnan(rates)] = np.inf  # MPI's maximum of a NaN may differ between ranks.
    mesh.comm.Allreduce(MPI.IN_PLACE, rates, MPI.MAX)
    return CourantRates(*rates.tolist())
