"""Von Neumann analysis in 2D, of the real scheme: it backs the limits that Transport enforces."""

import math

import numpy as np
import pytest
from helpers import ALONE, gather, scatter

import parrecov as pr
from parrecov.transport.transport import STABLE_COURANT

N = 64  # The response to an impulse is negligible at the floor and the lid.


def growth(space, projection, c_x, c_z):
    mesh = pr.slice_mesh(N, N, N, N, comm=ALONE)
    field, wind = pr.Field(mesh, space), pr.Wind(mesh, lambda x, z: (c_x, c_z * (np.abs(z - N / 2) < N / 2)))
    transport = pr.Transport(field, wind, projection=projection, wall_recovery=False, courant_limit=math.inf)
    nodes, symbol = 4 if space == "dg1" else 1, []
    for node in range(nodes):
        impulse = np.zeros((N, nodes, N + (space == "theta")))
        impulse[N // 2, node, N // 2] = 1
        scatter(field, impulse.ravel())
        transport.step(1.0)
        symbol.append(np.fft.fft2(gather(field).reshape(impulse.shape), (96, 96), axes=(0, 2)))
    return np.abs(np.linalg.eigvals(np.transpose(symbol, (1, 3, 2, 0)))).max() - 1


@pytest.mark.parametrize(("space", "projection"), [("rho", "A"), ("dg1", "A"), ("theta", "A"), ("theta", "B")])
def test_no_wave_grows_up_to_the_limit_and_some_wave_grows_soon_after(space, projection):
    limit, shares = STABLE_COURANT.get(space) or STABLE_COURANT[projection], np.linspace(0, 1, 9)
    assert max(growth(space, projection, limit * share, limit * (1 - share)) for share in shares) < 1e-10
    assert max(growth(space, projection, 1.1 * limit * s, 1.1 * limit * (1 - s)) for s in shares) > 1e-6
