"""Second order on every kind of mesh, against exact solutions.

In a closed domain each coordinate s is drawn to the walls by ds/dt = sin(2πs)/2π, whose paths are known.
Over terrain, s is the height as a share of the way from the ground to the lid.
"""

import numpy as np
import pytest
from helpers import MESHES
from numpy import cos, exp, pi, sin

import parrecov as pr

DURATION = 0.5


def speed(s):
    return sin(2 * pi * s) / (2 * pi)


def origin(s):
    return np.arctan2(sin(pi * s) * exp(-DURATION), cos(pi * s)) / pi


def hill(x, y=0.2):
    """The ground's height and its slopes."""
    return 0.2 * sin(3 * x + 2 * y) ** 2, 0.6 * sin(6 * x + 4 * y), 0.4 * sin(6 * x + 4 * y)


def level(*horizontal):
    return 0, 0, 0


def stretch(z):
    return np.expm1(1.5 * z) / np.expm1(1.5)


def error_in_closed_domain(mesh, space, steps, ground=level, **options):
    def wind(*position):
        *horizontal, z = position
        (h, *slopes), along = ground(*horizontal), [speed(x) for x in horizontal]
        s = (z - h) / (1 - h)
        return *along, (1 - h) * speed(s) + (1 - s) * sum(u * slope for u, slope in zip(along, slopes, strict=False))

    def start(*position):
        x, y, z = position if len(position) == 3 else (position[0], 0.3, position[1])
        parts = sin(1.5 * x + 0.3) * exp(z - y) + x * z, cos(x - 2 * z + y), sin(2 * y + z) * x
        return parts[: len(position)] if space == "velocity" else parts[0]

    def end(*position):
        *horizontal, z = position
        h, before = ground(*horizontal)[0], [origin(x) for x in horizontal]
        return start(*before, ground(*before)[0] + (1 - ground(*before)[0]) * origin((z - h) / (1 - h)))

    field = pr.Field(mesh, space, start)
    transport = pr.Transport(field, pr.Wind(mesh, wind), **options)
    for _ in range(steps):
        transport.step(DURATION / steps)
    return (field - pr.Field(mesh, space, end)).norm()


def closed_mesh(kind, n):
    options = {"levels": stretch} if "stretched" in kind else {}
    options |= {"terrain": lambda *horizontal: hill(*horizontal)[0]} if "terrain" in kind else {}
    if "box" in kind:
        return pr.box_mesh(1.0, 1.0, 1.0, n, n, n, walls=True, **options)
    if "Gmsh" in kind:
        return pr.gmsh_mesh(MESHES / f"square-{n}.msh", 1.0, n // 2, **options)
    return pr.slice_mesh(1.0, 1.0, n, n, walls=True, **options)


def error_in_shell(n, space):
    """A tilted rotation, with the same drawing apart in the vertical, in a shell as thick as its radius."""
    mesh, axis = pr.shell_mesh(1.0, 1.0, n, n // 2, levels=stretch), np.array([0.6, 0.0, 0.8])

    def wind(longitude, latitude, z):
        u = axis[2] * cos(latitude) - axis[0] * sin(latitude) * cos(longitude)
        return (1 + z) * u, (1 + z) * axis[0] * sin(longitude), speed(z)

    def profile(longitude, latitude, z, angle=0.0):
        p = np.stack([cos(latitude) * cos(longitude), cos(latitude) * sin(longitude), sin(latitude)], axis=-1)
        p = p * cos(angle) - np.cross(axis, p) * sin(angle) + (p @ axis)[..., None] * axis * (1 - cos(angle))
        return exp(-3 * ((p - 3**-0.5) ** 2).sum(axis=-1)) * (1 + sin(2 * z))

    field = pr.Field(mesh, space, profile)
    transport = pr.Transport(field, pr.Wind(mesh, wind))
    for _ in range(2 * n):
        transport.step(DURATION / (2 * n))
    return field.errors(pr.Field(mesh, space, lambda a, b, z: profile(a, b, origin(z), DURATION)))["l2"]


def assert_slope(errors, least, bound):
    assert np.log2(errors[0] / errors[1]) > least
    assert errors[1] < bound


@pytest.mark.parametrize(
    ("kind", "n", "bounds"),
    [
        ("slice", 24, {"rho": 2.6e-4, "theta": 2.6e-4, "velocity": 2.9e-4}),
        ("stretched slice", 16, {"rho": 8e-4, "theta": 8e-4, "velocity": 1e-3}),
        ("terrain slice", 16, {"rho": 5e-4, "theta": 5e-4, "velocity": 6e-4}),
        ("box", 10, {"rho": 1.3e-3, "theta": 1.3e-3, "velocity": 1.7e-3}),
        ("stretched terrain box", 10, {"rho": 1.9e-3, "theta": 1.9e-3, "velocity": 2.3e-3}),
        ("Gmsh", 20, {"rho": 1e-3, "theta": 1e-3, "velocity": 1.5e-3}),
    ],
)
def test_second_order_in_a_closed_domain(kind, n, bounds):
    meshes, ground = {size: closed_mesh(kind, size) for size in (n, 2 * n)}, hill if "terrain" in kind else level
    for space, bound in bounds.items():
        assert_slope([error_in_closed_domain(mesh, space, size, ground) for size, mesh in meshes.items()], 1.8, bound)


def test_p_b_keeps_second_order_at_walls():
    errors = [error_in_closed_domain(closed_mesh("slice", n), "theta", n, projection="B") for n in (24, 48)]
    assert_slope(errors, 1.8, 2.6e-4)


@pytest.mark.parametrize("n", [12, pytest.param(24, marks=pytest.mark.slow)])
@pytest.mark.parametrize("space", [pytest.param("rho", marks=pytest.mark.slow), "theta"])
def test_second_order_in_a_shell(space, n):
    assert_slope([error_in_shell(size, space) for size in (n, 2 * n)], 1.8, 0.45 / n**2)


def turned_vector_errors(n, width):
    """The four-part rotation of Bendall and Wimmer (2023), after its first part and at its end."""

    def start(longitude, latitude):
        distance = np.arccos(np.clip(cos(latitude) * cos(pi / 6) * cos(longitude) - sin(latitude) / 2, -1, 1))
        return 0, 3 * exp(-((distance / width) ** 2))

    def half_way_round(longitude, latitude):
        """Parallel transport turns the vector against the local north."""
        size, angle = start(longitude - pi, latitude)[1], pi * sin(latitude)
        return size * sin(angle), size * cos(angle)

    mesh = pr.sphere_mesh(1.0, n)
    field, errors = pr.Field(mesh, "velocity", start), []
    for psi in 2 * [lambda a, b: -pi * sin(b), lambda a, b: pi * cos(b) * cos(a)]:
        pr.Transport(field, pr.Wind(mesh, stream_function=psi), subcycles="auto").step(1.0)
        errors.append([field.errors(pr.Field(mesh, "velocity", exact))["l2"] for exact in (half_way_round, start)])
    return np.array([errors[0][0], errors[-1][1]])


@pytest.mark.parametrize(
    ("n", "width", "bound"), [(12, 0.6, 0.03), pytest.param(48, 0.25, 0.01, marks=pytest.mark.slow)]
)
def test_a_vector_on_the_sphere_is_transported_at_second_order(n, width, bound):
    for errors in zip(turned_vector_errors(n, width), turned_vector_errors(2 * n, width), strict=True):
        assert_slope(errors, 1.8, bound)
