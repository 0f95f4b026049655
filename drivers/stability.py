"""Von Neumann analysis of the scheme in 1D: Figure 8 and Table 2 of Bendall, Cotter and Shipton (2019).

Amplification factors come from the matrices of section 3.2, and from one step of the real scheme.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

import parrecov as pr

CELLS = 120  # of 1 m, along the wind
COURANT_NUMBERS = 0.1, 0.2, 0.3, 0.4
WAVES = np.arange(0, CELLS // 2 + 1, 5)  # in the domain
OPTIONS: dict[str, Any] = {"wall_recovery": False, "courant_limit": math.inf}  # The analysis knows no walls.
TITLES = {"A": "case A: DG0", "B": "case B: CG1 with $P_A$", "C": "case C: CG1 with $P_B$"}


def amplification(case: str, courant: float, phi: np.ndarray) -> np.ndarray:
    """|A| for the phases `phi` = kΔx; for plain DG1, the larger of its two."""
    back = np.exp(-1j * phi)  # what a shift by one cell upwind does to the wave
    one = np.ones_like(phi)
    change = courant * np.moveaxis(np.array([[-3 * one, 4 * back - 1], [3 * one, -1 - 2 * back]]), 2, 0)
    advect = np.eye(2) + change + change @ change / 2 + change @ change @ change / 6
    if case == "DG1":
        return np.abs(np.linalg.eigvals(advect)).max(axis=1)
    lift = [1 - 0.5j * np.sin(phi), 1 + 0.5j * np.sin(phi)] if case == "A" else [one, 1 / back]
    project = {
        "A": [one / 2, one / 2],
        "B": [(2 + back) / (4 + 2 * np.cos(phi)), (1 + 2 * back) / (4 + 2 * np.cos(phi))],
        "C": [one / 2, back / 2],
    }[case]
    return np.abs(np.einsum("in,nij,jn->n", project, advect, lift))


def critical_courant(case: str) -> float:
    """The least Courant number at which some wave grows."""
    phi = np.linspace(0.02, np.pi, 2000)

    def growth(courant: float) -> float:
        # Long waves change by O(φ⁴). Scaled so, their growth shows above rounding errors.
        return float(((amplification(case, courant, phi) - 1) / phi**4).max())

    first = next(c for c in np.arange(0.05, 3, 0.05) if growth(c) > 1e-6)
    return brentq(growth, first - 0.06, first, xtol=1e-8)


def measure(mesh: Any, case: str, courant: float, waves: int) -> float:
    """|A| from one step of a sine and a cosine. Along x, ρ is DG0 and u is CG1."""
    wind = pr.Wind(mesh, (courant, 0.0))
    before = after = 0.0  # sums of squared norms
    for wave in np.sin, np.cos:

        def profile(x: np.ndarray, z: np.ndarray, wave: Any = wave) -> Any:
            values = wave(2 * np.pi * waves * x / CELLS)
            return values if case == "A" else (values, 0.0)

        field = pr.Field(mesh, "rho" if case == "A" else "velocity", profile, at_nodes=True)
        before += field.norm() ** 2
        pr.Transport(field, wind, projection="B" if case == "C" else "A", **OPTIONS).step(1.0)
        after += field.norm() ** 2
    return math.sqrt(after / before)


def draw(figure: Any, measured: dict[str, dict[float, list[float]]], critical: dict[str, float]) -> None:
    figure.set_size_inches(12, 4)
    phi = np.linspace(0, np.pi, 200)
    for axes, case in zip(figure.subplots(1, 3), measured, strict=True):
        for courant, values in measured[case].items():
            (line,) = axes.plot(phi, amplification(case, courant, phi), label=f"c = {courant}")
            axes.plot(2 * np.pi * WAVES / CELLS, values, "o", color=line.get_color(), fillstyle="none")
        axes.set(xlabel="φ = kΔx", ylabel="|A|", title=f"{TITLES[case]}, c* = {critical[case]:.4f}")
        axes.legend(title="lines: matrices\ncircles: measured")


def main() -> None:
    flags = pr.Parser(__doc__, steps=False).parse_args()
    mesh = pr.slice_mesh(CELLS, 4.0, CELLS, 4)
    phi = 2 * np.pi * WAVES / CELLS
    with pr.Report(**flags.report) as report:
        critical = {case: critical_courant(case) for case in [*TITLES, "DG1"]}
        matrices = {case: {c: amplification(case, c, phi).tolist() for c in COURANT_NUMBERS} for case in TITLES}
        measured = {
            case: {c: [measure(mesh, case, c, int(n)) for n in WAVES] for c in COURANT_NUMBERS} for case in TITLES
        }
        gaps = [np.subtract(measured[case][c], matrices[case][c]) for case in TITLES for c in COURANT_NUMBERS]
        gap = np.abs(gaps).max()
        report.summary |= {
            "critical_courant": critical,
            "largest_difference": float(gap),
            "amplification": {"phi": phi.tolist(), "matrices": matrices, "measured": measured},
        }
        report.say("critical Courant numbers: " + ", ".join(f"{case} {c:.4f}" for case, c in critical.items()))
        report.say(f"measured |A| differs from the matrices' by at most {gap:.1e}")
        report.figure("amplification.png", draw, measured, critical)


if __name__ == "__main__":
    main()
