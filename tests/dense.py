"""The paper's operators on a small slice, as dense matrices assembled by quadrature from their definitions.

It shares no code with parrecov. Values are ordered as `helpers.gather` orders them, and a velocity's
are fluxes.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)
RULE = list(zip((NODES + 1) / 2, WEIGHTS / 2, strict=True))
C_P, R_D, P_0, G = 1004.5, 287.0, 1e5, 9.81


def hat(s, derivative=False):
    return np.array([-1.0, 1.0]) if derivative else np.array([1 - s, s])


class DenseSlice:
    def __init__(self, width, height, nx, nz, walls=False):
        self.nx, self.nz, self.dx, self.dz, self.walls = nx, nz, width / nx, height / nz, walls
        self.cells = list(itertools.product(range(nx), range(nz)))
        self.facets = nx + walls
        self.size = 4 * nx * nz
        self.velocity_size = self.facets * nz + nx * (nz + 1)
        self.mass = sum(w * np.outer(*[self.basis(*point)] * 2) for point, w in self.volume_points())

    def nodes(self, i, k):
        return np.array([(4 * i + node) * self.nz + k for node in range(4)])

    def basis(self, i, k, s, t, dx=False, dz=False):
        """Every DG1 basis function, or a derivative, at (s, t) in cell (i, k)."""
        values = np.zeros(self.size)
        values[self.nodes(i, k)] = np.kron(hat(s, dx), hat(t, dz)) / self.dx**dx / self.dz**dz
        return values

    def volume_points(self, cells=None):
        for (i, k), (s, a), (t, b) in itertools.product(cells or self.cells, RULE, RULE):
            yield (i, k, s, t), a * b * self.dx * self.dz

    def face_points(self):
        """For interior faces: the axis, the point seen from behind and from ahead, and the weight."""
        for (i, k), (s, w) in itertools.product(self.cells, RULE):
            if i + 1 < self.nx or not self.walls:
                yield 0, (i, k, 1, s), ((i + 1) % self.nx, k, 0, s), w * self.dz
            if k + 1 < self.nz:
                yield 1, (i, k, s, 1), (i, k + 1, s, 0), w * self.dx

    def injection(self, space):
        """From V0 to DG1; a velocity's u lies above its w."""
        if space == "velocity":
            u, w = np.zeros((2, self.size, self.velocity_size))
            for (i, k), corner, top in itertools.product(self.cells, range(2), range(2)):
                u[self.nodes(i, k)[2 * corner + top], (i + corner) % self.facets * self.nz + k] = 1 / self.dz
            w[:, self.facets * self.nz :] = self.injection("theta") / self.dx
            return np.vstack([u, w])
        levels = self.nz + (space == "theta")
        matrix = np.zeros((self.size, self.nx * levels))
        for (i, k), node in itertools.product(self.cells, range(4)):
            matrix[self.nodes(i, k)[node], i * levels + k + (node % 2 if space == "theta" else 0)] = 1
        return matrix

    def projection(self, injection):
        """The L2 projection onto the columns of `injection`."""
        mass = block_diag(*[self.mass] * (len(injection) // self.size))
        return np.linalg.solve(injection.T @ mass @ injection, injection.T @ mass)

    def broken(self, space):
        """A basis of V̂0: each function of V0, cut into its cells."""
        injection, columns = self.injection(space), []
        for cell in self.cells:
            inside = np.tile(np.isin(np.arange(self.size), self.nodes(*cell)), len(injection) // self.size)
            columns += [column * inside for column in injection.T if (column * inside).any()]
        return np.array(columns).T

    def average(self):
        """From DG1 to CG1, the latter as DG1."""
        vertex = np.zeros(self.size, int)
        for (i, k), node in itertools.product(self.cells, range(4)):
            vertex[self.nodes(i, k)[node]] = (i + node // 2) % self.facets * (self.nz + 1) + k + node % 2
        same = vertex[:, None] == vertex
        return same / same.sum(axis=1, keepdims=True)

    def wall_recovery(self):
        """Section 2.3 at floor and lid: the least ∫|∇q|² given the inner nodes and the cell's mass."""
        average, mended = self.average(), self.average()
        for i, (k, inner) in itertools.product(range(self.nx), [(0, [1, 3]), (self.nz - 1, [0, 2])]):
            nodes, stiffness = self.nodes(i, k), 0
            for point, w in self.volume_points([(i, k)]):
                for derivative in self.basis(*point, dx=True), self.basis(*point, dz=True):
                    stiffness += w * np.outer(derivative[nodes], derivative[nodes])
            constraints = np.vstack([np.eye(4)[inner], np.ones(4)])
            system = np.block([[stiffness, constraints.T], [constraints, np.zeros((3, 3))]])
            values = np.vstack([np.zeros((4, self.size)), average[nodes[inner]], np.eye(self.size)[nodes].sum(axis=0)])
            mended[nodes] = np.linalg.solve(system, values)[:4]
        return average @ mended

    def lift(self, space, wall_recovery):
        tangential = self.wall_recovery() if wall_recovery else self.average()
        parts = {"rho": [tangential], "theta": [self.average()], "velocity": [tangential, self.average()]}[space]
        recovered, broken = block_diag(*parts) @ self.injection(space), self.broken(space)
        return recovered - broken @ self.projection(broken) @ recovered + self.injection(space)

    def rate(self, fluxes, conservative, centred=False):
        """The time derivative in DG1, from the weak form with upwind or `centred` values on faces."""
        wind = np.split(self.injection("velocity") @ fluxes, 2)
        weak = np.zeros((self.size, self.size))
        for point, w in self.volume_points():
            value, slopes = self.basis(*point), [self.basis(*point, dx=True), self.basis(*point, dz=True)]
            test = sum((value @ component) * slope for component, slope in zip(wind, slopes, strict=True))
            if not conservative:
                test += (slopes[0] @ wind[0] + slopes[1] @ wind[1]) * value
            weak += w * np.outer(test, value)
        for axis, *points, w in self.face_points():
            behind, ahead = (self.basis(*point) for point in points)
            speed = behind @ wind[axis]
            upwind = behind if speed > 0 else ahead
            weak -= w * speed * np.outer(behind - ahead, (behind + ahead) / 2 if centred else upwind)
        return np.linalg.solve(self.mass, weak)

    def advection(self, fluxes, dt, conservative):
        """SSPRK3."""
        change = dt * self.rate(fluxes, conservative)
        return np.eye(self.size) + change + change @ change / 2 + change @ change @ change / 6

    def scheme(self, space, fluxes, dt, conservative=False, wall_recovery=True):
        advection = block_diag(*[self.advection(fluxes, dt, conservative)] * (1 + (space == "velocity")))
        return advection @ self.lift(space, wall_recovery)

    def inside(self):
        """Which of a velocity's values are not on a wall."""
        sides, levels = np.ones((self.facets, self.nz), bool), np.ones((self.nx, self.nz + 1), bool)
        levels[:, [0, -1]] = False
        sides[[0, -1]] = not self.walls
        return np.concatenate([sides.ravel(), levels.ravel()])

    def forcing(self, rho, theta):
        """The right side of the forcing in section 5, with Π constant in each cell.

        `rho` and `theta` may be complex, and may hold several states as columns; the result then has rows.
        """
        nodal_theta, into_rho = self.injection("theta") @ theta, self.injection("rho")
        cell_theta = self.projection(into_rho) @ nodal_theta
        exner = into_rho @ (R_D * rho * cell_theta / P_0) ** (R_D / (C_P - R_D))
        tests, force = np.split(self.injection("velocity"), 2), 0
        for point, w in self.volume_points():
            value = self.basis(*point)
            for test, slope in zip(tests, [self.basis(*point, dx=True), self.basis(*point, dz=True)], strict=True):
                force += w * C_P * np.multiply.outer((slope @ nodal_theta) * (value @ exner), value @ test)
                force += w * C_P * np.multiply.outer((value @ nodal_theta) * (value @ exner), slope @ test)
            force -= w * G * (value @ tests[1])
        for axis, *points, w in self.face_points():
            behind, ahead = (self.basis(*point) for point in points)
            jump, mean = (behind - ahead) @ nodal_theta, (behind + ahead) @ exner / 2
            force -= w * C_P * np.multiply.outer(jump * mean, behind @ tests[axis])
        return force * self.inside()

    def continuity(self, rho):
        """The matrix of -∇·(ρ v), with ρ centred on faces."""
        into_rho, tests, matrix = self.injection("rho"), np.split(self.injection("velocity"), 2), 0
        for axis, *points, w in self.face_points():
            behind, ahead = (self.basis(*point) for point in points)
            face_rho = (behind + ahead) @ into_rho @ rho / 2
            matrix += w * face_rho * np.outer((ahead - behind) @ into_rho, behind @ tests[axis])
        return matrix / (self.dx * self.dz)
