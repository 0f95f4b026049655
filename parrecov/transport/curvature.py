"""What the sphere's curvature adds to the transport of a velocity F by a wind v.

The horizontal part of F is carried as three Cartesian components, which need no metric term at the cube's edges. It is
held to the sphere by the normal force -(F·v)/r. The projection would drop that force, but not what is made of it along
the path: without it, F would shrink in each step, and the scheme would be of first order in time.
In a shell, w takes up the same force with the other sign.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh, once_per_mesh
from ..spaces.faces import Faces
from ..spaces.frames import upward
from ..spaces.local import LocalArray
from ..spaces.mass import mean_basis


@kernel
def _find_forces(
    mesh: Connectivity,
    geometry: Geometry,
    means: np.ndarray,
    up: np.ndarray,
    curvature: float,
    widening: np.ndarray,
    carried: Faces,
    wind: Faces,
    out: np.ndarray,
) -> None:
    for cell in range(len(out)):
        for k in layers(len(widening)):
            product = 0.0
            for component in unrolled(3):
                F, v = 0.0, 0.0
                for side in unrolled(4):
                    F += means[cell, side, component] * carried.sides[mesh.facets[cell, side], k]
                    v += means[cell, side, component] * wind.sides[mesh.facets[cell, side], k]
                product += F * v
            force, s = curvature * product * geometry.per_depth[k] * geometry.per_metre[k], widening[k]
            for component in unrolled(3):
                out[cell, component, k] = -force * up[cell, component]
            F, v = (
                carried.levels[cell, k] + carried.levels[cell, k + 1],
                wind.levels[cell, k] + wind.levels[cell, k + 1],
            )
            # The second term is there because what is carried is s² w.
            out[cell, 3, k] = s * force + 0.5 * curvature / geometry.area[cell] ** 2 * F * v / (s * s * s)


class _Curvature:
    def __init__(self, mesh: Mesh) -> None:
        self._tables = (
            mesh.connectivity,
            mesh.geometry,
            mean_basis(mesh),
            upward(mesh),
            1 / mesh.radius,
            mesh.widening(mesh.heights),
        )
        self._forces = forces = np.zeros((mesh.columns, 4, mesh.layers))
        shape, strides = (mesh.columns, 2, mesh.layers), (forces.strides[0], 0, forces.itemsize)
        self._tendencies = [as_strided(forces[:, each], shape, strides) for each in range(4 if mesh.extruded else 3)]

    def tendencies(self, carried: LocalArray, wind: LocalArray) -> list[np.ndarray]:
        """For each component, at the bottom and top of the owned cells, until the next call. Both need near ghosts."""
        _find_forces(*self._tables, carried.faces, wind.faces, self._forces)
        return self._tendencies


curvature = once_per_mesh(_Curvature)
