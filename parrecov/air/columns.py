"""The pressure of a state's own columns: at the ground, and in discrete balance. Arrays are for the owned columns."""

import numpy as np

from ..mesh.mesh import Mesh
from .thermodynamics import C_P, GRAVITY


def fall_to_lowest_layer(mesh: Mesh, loaded_theta: np.ndarray) -> np.ndarray:
    """Of Π, from the ground, for θ/(1 + water) on the levels; shape (columns, 1)."""
    heights = mesh.raised(np.array([0.0, mesh.heights[0]]))[: mesh.columns]
    return GRAVITY * np.diff(mesh.geopotential_height(heights)) / (C_P * loaded_theta[:, :1])


def _weights(mesh: Mesh, lift: np.ndarray) -> np.ndarray:
    """What c_p θ times the fall of Π must be on each inner level, in J/kg, if the wind gives that `lift`."""
    return GRAVITY * np.diff(mesh.geopotential_height(mesh.raised(mesh.heights)[: mesh.columns])) - lift


def balanced_exner(mesh: Mesh, at_ground: np.ndarray, loaded_theta: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """Π in the layers, from that at the ground."""
    falls = fall_to_lowest_layer(mesh, loaded_theta), _weights(mesh, lift) / (C_P * loaded_theta[:, 1:-1])
    return at_ground - np.cumsum(np.hstack(falls), axis=1)


def balanced_theta(mesh: Mesh, exner: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """θ/(1 + water) on the inner levels, for Π in the layers."""
    return _weights(mesh, lift) / (-C_P * np.diff(exner))
