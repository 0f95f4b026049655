"""Where the Euler step is stable: its amplification of small waves in a steady wind, measured on the real code.

Run it on one rank. Each entry is the largest growth in a step, |λ| - 1, of any wave that varies along x. A dot means
that all of them decay. The slice has 16 × 10 cells, and α is 0.5, or 0.52 where NΔt is above 4.
"""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np

import parrecov as pr
from parrecov.runtime.startup import MPI

COLUMNS, LAYERS = 16, 10
FREQUENCY = 0.01  # 1/s: N of the stratified air, and about the dry N of the others
NUDGE = 1e-4  # in m/s, or in what acts on the flow as much as that does


def _unknowns(model: pr.CompressibleEuler) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each array (columns, rows) on which a step depends, and the scale of its rows."""
    sides, levels = model.velocity.faces
    rho = model.rho.columns
    geometry = model.mesh.geometry
    arrays = [(sides, geometry.thickness), (levels, geometry.area[0]), (rho, rho[0] / 300), (model.theta.columns, 1)]
    arrays += [(tracer.columns, 1e-3) for tracer in model.tracers.values() if tracer.data.any()]
    arrays += [(jump.columns, 1 / 300) for jump in model.memory.values()]
    return [(array, scale * np.ones(array.shape[1])) for array, scale in arrays]


def growth(model: pr.CompressibleEuler, dt: float) -> float:
    """|λ| - 1 for the steady state of `model`, which is the same in each column of a periodic slice on one rank.

    The response to a nudge in one column then gives, by a Fourier transform, the step's matrix for each wavelength.
    """
    unknowns, fields = _unknowns(model), [*model.state.values(), *model.memory.values()]
    steady = [field.data.copy() for field in fields]

    def response(array: np.ndarray, row: int, nudge: float) -> np.ndarray:
        for field, values in zip(fields, steady, strict=True):
            field.data[:] = values
        array[0, row] += nudge
        model.step(dt)
        return np.hstack([values / scale for values, scale in unknowns])

    derivatives = [
        (response(array, row, NUDGE * size) - response(array, row, -NUDGE * size)) / (2 * NUDGE)
        for array, scale in unknowns
        for row, size in enumerate(scale)
    ]
    matrices = np.fft.rfft(np.stack(derivatives, axis=-1), axis=0)[1:]
    return float(np.abs(np.linalg.eigvals(matrices)).max() - 1)


def steady_flow(
    courant: float, dt: float, wind: float = 20.0, background: Any = None, *, sheared: bool = False, **options: Any
) -> pr.CompressibleEuler:
    """Air whose `wind`, in m/s, has that Courant number. If `sheared`, it falls linearly to zero at the ground."""
    dx = wind * dt / courant
    height = 10e3 if sheared else min(10e3, LAYERS * dx)
    mesh = pr.slice_mesh(COLUMNS * dx, height, COLUMNS, LAYERS, comm=MPI.COMM_SELF)
    options.setdefault("off_centring", 0.5 if FREQUENCY * dt <= 4 else 0.52)
    model = pr.CompressibleEuler(mesh, background or pr.Stratified(300.0, FREQUENCY), solver_rtol=1e-11, **options)
    model.velocity.assign(lambda x, z: (wind * z / height if sheared else wind, 0))
    return model


def departing_flow(courant: float, dt: float, state: Any, **options: Any) -> pr.CompressibleEuler:
    """A `steady_flow` whose ρ and θ are those of the background `state`, and not of its own."""
    model = steady_flow(courant, dt, **options)
    other = pr.CompressibleEuler(model.mesh, state)
    model.rho.data[:] = other.rho.data
    model.theta.data[:] = other.theta.data
    return model


def inversion(z: np.ndarray) -> np.ndarray:
    """θ in K: a neutral layer under a jump of 15 K."""
    return np.interp(z, [0, 2e3, 3e3, 12e3], [290, 290, 305, 335])


FLOWS: dict[str, Callable[[float, float], pr.CompressibleEuler]] = {
    "3 m/s: acoustic Courant number 115 c": lambda c, dt: steady_flow(c, dt, 3.0),
    "20 m/s: acoustic Courant number 17 c": steady_flow,
    "80 m/s: acoustic Courant number 4.3 c": lambda c, dt: steady_flow(c, dt, 80.0),
    "an inversion": lambda c, dt: steady_flow(c, dt, background=inversion),
    "neutral air, on a stratified background": lambda c, dt: departing_flow(c, dt, pr.Isentropic()),
    "twice the background's N": lambda c, dt: departing_flow(c, dt, pr.Stratified(300.0, 2 * FREQUENCY)),
    "a shear of 30 m/s in 10 km": lambda c, dt: steady_flow(c, dt, 30.0, sheared=True),
    "a diffusivity of 1000 m²/s": lambda c, dt: steady_flow(c, dt, diffusivity=1e3),
    "neutral cloud": lambda c, dt: steady_flow(c, dt, background=pr.Saturated()),
    "the paper's iteration": lambda c, dt: steady_flow(c, dt, paper_iteration=True),
}
COURANTS = 0.05, 0.1, 0.2, 0.4, 0.74, 1.49, 2.2, 3, 4
STEPS = 0.03, 0.1, 0.3, 0.5, 1, 2, 4, 10, 30, 100  # NΔt


def main() -> None:
    for name, flow in FLOWS.items():
        print(f"\n{name}\n{'NΔt, c':>8}", *(f"{courant:8g}" for courant in COURANTS))
        for n_dt in STEPS:
            entries = []
            for courant in COURANTS:
                model = flow(courant, n_dt / FREQUENCY)
                with contextlib.redirect_stdout(io.StringIO()):
                    value = growth(model, n_dt / FREQUENCY)
                entries.append(("." if value < 0 else f"{value:.0e}") + ("*" if model.warnings else " "))
            print(f"{n_dt:8g} ", *(f"{entry:>8}" for entry in entries), flush=True)
    print("\n* The model warns of this step.")


if __name__ == "__main__":
    main()
