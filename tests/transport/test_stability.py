"""Von Neumann analysis of the real scheme: it backs the limits that Transport enforces."""

import itertools
import math

import numpy as np
import pytest
from helpers import ALONE, gather, scatter

import parrecov as pr
from parrecov.transport.courant import stable_courant

N, H = 12, 48  # The response to an impulse is zero N/2 columns away, and negligible at the floor and the lid.


def growth(mesh, space, projection, courants):
    *horizontal, c_z = courants
    field = pr.Field(mesh, space)
    wind = pr.Wind(mesh, lambda *position: (*horizontal, c_z * (np.abs(position[-1] - H / 2) < H / 2)))
    transport = pr.Transport(field, wind, projection=projection, wall_recovery=False, courant_limit=math.inf)
    nodes, symbol = 2 * mesh.corners if space == "dg1" else 1, []
    for node in range(nodes):
        impulse = np.zeros((*[N] * mesh.dimension, nodes, H + (space == "theta")))
        impulse[(*[N // 2] * mesh.dimension, node, H // 2)] = 1
        scatter(field, impulse.ravel())
        transport.step(1.0)
        response = np.moveaxis(gather(field).reshape(impulse.shape), -2, 0)
        sizes = (96, 96) if mesh.dimension == 1 else (24, 24, 60)
        symbol.append(np.fft.rfftn(response, sizes, axes=range(1, response.ndim)).reshape(nodes, -1))
    factors = np.transpose(symbol)
    return np.abs(factors if nodes == 1 else np.linalg.eigvals(factors)).max() - 1


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("space", "projection"), [("rho", "A"), ("dg1", "A"), ("theta", "A"), ("theta", "B")])
def test_no_wave_grows_up_to_the_limit_and_some_wave_grows_soon_after(space, projection, dimension):
    mesh = pr.slice_mesh(N, H, N, H, comm=ALONE) if dimension == 1 else pr.box_mesh(N, N, H, N, N, H, comm=ALONE)
    limit, parts = stable_courant(mesh, space, projection), 8 if dimension == 1 else 4
    shares = np.array([c for c in itertools.product(range(parts + 1), repeat=dimension + 1) if sum(c) == parts]) / parts
    if (space, dimension) == ("dg1", 2):  # which is a product of 1D schemes, and costly
        shares = [np.array([0.5, 0.25, 0.25])]
    assert max(growth(mesh, space, projection, limit * share) for share in shares) < 1e-10
    assert any(growth(mesh, space, projection, 1.1 * limit * share) > 1e-6 for share in shares)
