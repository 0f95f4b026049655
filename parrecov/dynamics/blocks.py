"""The matrix of the operator S, as its action. θ is eliminated, which leaves a velocity and a pressure.

Unknowns and rows are scaled to m/s: the normal velocity on each face, and the speed of sound times
the relative change of ρθ in each cell. A norm then weighs both equations fairly.
"""

import math

import numpy as np

from ..kernels.arrays import multiply_rows
from ..mesh.mesh import Mesh
from ..spaces.faces import Scale, face_areas, owned_faces, rescale
from ..spaces.levels import shifted
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import Mass, lumped_mass
from ..spaces.slopes import cell_squeeze
from .coriolis import Coriolis
from .linearisation import SOUND_SPEED, Linearisation
from .momentum import Forces, PressureForce
from .states import Scalars


def _weights_of_w(mesh: Mesh) -> np.ndarray | float:
    """On the sphere, its rows count for less by the cells' aspect ratio.

    Thin layers turn a slight error of the pressure into a huge force on w, which moves no air. In the norm, that would
    loosen the next step's tolerance, and so feed the error.
    """
    if not mesh.on_sphere:
        return 1.0
    width = mesh.radius * math.sqrt(4 * math.pi / mesh.cells.total)
    return np.minimum(2 * shifted(mesh.depths) / width, 1)


class Blocks:
    """The four blocks, each named ROWS_from_COLUMNS, for the linearisation that `prepare` was last given. Collective.

    Vectors are flat arrays of owned values. A whole one has its `faces` values of velocity first, and then its
    `cells` values of pressure. `column_scale` turns a velocity into fluxes, and `row_scale` a momentum into m/s.
    """

    def __init__(self, forces: Forces, coriolis: Coriolis | None, mass: Mass) -> None:
        self._forces, self._coriolis, self._mass = forces, coriolis, mass
        self._mesh = mesh = mass.mesh
        self._fluxes, self._exner_change = LocalArray(mesh, "velocity"), LocalArray(mesh, "rho")
        self.faces, self.cells = len(self._fluxes.owned), len(self._exner_change.owned)
        self._no_force = PressureForce(np.zeros((1, mesh.layers + 1)), np.zeros((1, mesh.layers)))
        self.column_scale = face_areas(mesh)
        side_mass, level_mass = lumped_mass(mesh)
        self.row_scale = Scale(
            facets=1 / (side_mass[mesh.facets.owned] * self.column_scale.facets),
            layers=np.ones(mesh.layers),
            cells=cell_squeeze(mesh)[: mesh.columns] ** -2,
            levels=_weights_of_w(mesh) / level_mass,
        )

    def prepare(self, linear: Linearisation) -> None:
        self._linear = linear
        self._exner_per_unknown = linear.reference.stiffness[: self._mesh.columns] / SOUND_SPEED

    def _load_velocity(self, velocity: np.ndarray) -> LocalArray:
        rescale(self.column_scale, owned_faces(self._mesh, velocity), owned_faces(self._mesh, self._fluxes.owned))
        return self._fluxes

    def _load_pressure(self, pressure: np.ndarray) -> LocalArray:
        multiply_rows(pressure.reshape(self._mesh.columns, -1), self._exner_per_unknown, self._exner_change.columns)
        return self._exner_change

    def fluxes(self, velocity: np.ndarray) -> LocalArray:
        """Those of the unknowns `velocity`, with fresh near ghosts, until any method is next called."""
        refresh(fluxes := self._load_velocity(velocity), near=True)
        return fluxes

    def eliminate_theta(self, scalars: Scalars | None, right_side: np.ndarray) -> None:
        """Complete a `right_side` that has its velocity's rows, from residuals `scalars` with fresh near ghosts."""
        velocity_rows, pressure_rows = right_side[: self.faces], right_side[self.faces :]
        if scalars:
            buoyancy = self._linear.buoyancy(scalars.theta.columns)
            self._forces.add_pressure_force(buoyancy, self._linear.tau, self.row_scale, velocity_rows)
            self._linear.compression(scalars, pressure_rows)
        else:
            pressure_rows.fill(0.0)

    def shift_pressure(self, shift: np.ndarray, right_side: np.ndarray) -> None:
        """Make `right_side` that for the velocity and the pressure plus `shift`."""
        refresh(exner := self._load_pressure(shift), near=True)
        force = self._linear.pressure_force(exner.columns)
        self._forces.add_pressure_force(force, -self._linear.tau, self.row_scale, right_side[: self.faces])
        right_side[self.faces :] += shift

    def _find_velocity_rows(
        self, fluxes: LocalArray, theta_change: np.ndarray | None, exner_change: np.ndarray, out: np.ndarray
    ) -> None:
        linear, momentum = self._linear, self._mass.times(fluxes, self._linear.drag)
        if self._coriolis:
            self._coriolis.subtract_change(fluxes, linear.tau, momentum)
        buoyancy = linear.buoyancy(theta_change) if theta_change is not None else self._no_force
        self._forces.add_linear_forcing(
            momentum, linear.pressure_force(exner_change), buoyancy, -linear.tau, self.row_scale, out
        )

    def velocity_from_velocity(self, velocity: np.ndarray, out: np.ndarray) -> None:
        fluxes = self.fluxes(velocity)
        self._find_velocity_rows(fluxes, self._linear.theta_change(fluxes), self._no_force.exner, out)

    def velocity_from_pressure(self, pressure: np.ndarray, out: np.ndarray) -> None:
        refresh(exner := self._load_pressure(pressure), near=True)
        self._forces.find_pressure_force(
            self._linear.pressure_force(exner.columns), -self._linear.tau, self.row_scale, out
        )

    def pressure_from_velocity(self, velocity: np.ndarray, out: np.ndarray) -> None:
        fluxes = self.fluxes(velocity)
        self._linear.expansion(fluxes, self._linear.theta_change(fluxes), out)

    def pressure_from_pressure(self, pressure: np.ndarray, out: np.ndarray) -> None:
        out[:] = pressure

    def whole(self, unknowns: np.ndarray, out: np.ndarray) -> None:
        """All four at once, with one halo exchange."""
        velocity, pressure = unknowns[: self.faces], unknowns[self.faces :]
        velocity_rows, pressure_rows = out[: self.faces], out[self.faces :]
        fluxes, exner = self._load_velocity(velocity), self._load_pressure(pressure)
        refresh(fluxes, exner, near=True)
        self._find_velocity_rows(fluxes, theta := self._linear.theta_change(fluxes), exner.columns, velocity_rows)
        self._linear.expansion(fluxes, theta, pressure_rows)
        pressure_rows += pressure
