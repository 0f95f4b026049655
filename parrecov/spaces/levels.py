"""Values in layers, carried to the levels between them."""

import numpy as np

from ..mesh.mesh import Mesh


def on_levels(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Values in layers (columns, layers), interpolated linearly to the levels and extrapolated to floor and lid."""
    return between_layers(mesh.share_below[1:-1], values)


def between_layers(share_below: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same for any layers. At each inner level, the one below has that share."""
    if not len(share_below):
        return np.repeat(values, 2, axis=1)
    out = np.empty((len(values), values.shape[1] + 1))
    out[:, 1:-1] = values[:, 1:] - share_below * np.diff(values)
    out[:, 0] = 2 * values[:, 0] - out[:, 1]
    out[:, -1] = 2 * values[:, -1] - out[:, -2]
    return out


def shifted(values: np.ndarray) -> np.ndarray:
    """Half of each row (..., rows) and half of the one below it; shape (..., rows + 1)."""
    out = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    out[..., 1:] = values
    out[..., :-1] += values
    return np.multiply(out, 0.5, out=out)


def level_means(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """The mean of `values` (..., layers) over the half layers below and above each level; shape (..., levels)."""
    thickness = mesh.geometry.thickness
    return shifted(values * thickness) / shifted(thickness)
