"""Values in layers, carried to the levels between them."""

import numpy as np

from ..mesh.mesh import Mesh


def on_levels(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Values in layers (columns, layers), interpolated linearly to the levels and extrapolated to floor and lid."""
    if mesh.layers == 1:
        return np.repeat(values, 2, axis=1)
    out = np.empty((len(values), mesh.layers + 1))
    out[:, 1:-1] = values[:, 1:] - mesh.share_below[1:-1] * np.diff(values)
    out[:, 0] = 2 * values[:, 0] - out[:, 1]
    out[:, -1] = 2 * values[:, -1] - out[:, -2]
    return out


def level_means(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """The mean of `values` (..., layers) over the half layers below and above each level; shape (..., levels)."""
    thickness = mesh.geometry.thickness
    sums = np.zeros((*values.shape[:-1], mesh.layers + 1))
    sums[..., 1:] = values * thickness
    sums[..., :-1] += values * thickness
    return sums / np.convolve(thickness, [1.0, 1.0])
