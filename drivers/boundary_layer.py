"""Warm ground stirs the air below an inversion: the convective boundary layer of Sullivan and Patton (2011).

It has no wind and no rotation. The profiles are means over the last third of the run.
"""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 5120.0, 2048.0  # m
HEAT_FLUX, ROUGHNESS = 0.24, 0.1  # K m/s, and m
GRAVITY = 9.81  # m/s²


def capped(z: np.ndarray) -> np.ndarray:
    """θ in K."""
    return 300 + 0.08 * np.clip(z - 974, 0, 100) + 0.003 * np.maximum(z - 1074, 0)


class Statistics(pr.Process):
    """Integrals over time, from `start_time`, of θ, the heat flux and the variance of w, and how long they run."""

    def __init__(self, start_time: float, prandtl: float) -> None:
        self._start_time, self._prandtl = start_time, prandtl

    def start(self, model: Any) -> None:
        self.fields = {name: pr.Field(model.mesh, "theta") for name in ("theta_integral", "w_square_integral")}
        self.fields |= {name: pr.Field(model.mesh, "rho") for name in ("resolved_integral", "subgrid_integral")}
        self.totals = {"averaged_from": self._start_time, "averaged_time": 0.0}

    def apply(self, model: Any, dt: float) -> None:
        if self.totals["averaged_from"] != self._start_time:  # The run has been resumed with another end.
            self.totals |= {"averaged_from": self._start_time, "averaged_time": 0.0}
            for field in self.fields.values():
                field.assign(0.0)
        if model.time + dt <= self._start_time:
            return
        w, theta, z = model.variable("w"), model.theta, model.theta.coordinates["z"]
        w, warmth = (w - w.horizontal_mean()).values, (theta - theta.horizontal_mean()).values
        diffusivity = model.variable("eddy_viscosity").values / self._prandtl
        self.fields["theta_integral"] += dt * theta
        self.fields["w_square_integral"].values += dt * w**2
        self.fields["resolved_integral"].values += dt * (w[:, 1:] + w[:, :-1]) * (warmth[:, 1:] + warmth[:, :-1]) / 4
        self.fields["subgrid_integral"].values -= dt * diffusivity * np.diff(theta.values) / np.diff(z)
        self.totals["averaged_time"] += dt


def draw(figure: Any, levels: np.ndarray, layers: np.ndarray, means: dict[str, np.ndarray], depth: float) -> None:
    figure.set_size_inches(11, 4.2)
    warmth, flux, variance = figure.subplots(1, 3, sharey=True)
    warmth.plot(means["theta"], levels / depth)
    warmth.set(xlabel="θ (K)", ylabel=f"z / $z_i$, with $z_i$ = {depth:.0f} m", ylim=(0, 1.4))
    for name, style in ("total", "k-"), ("resolved", "C0--"), ("subgrid", "C1:"):
        flux.plot(means[name], layers / depth, style, label=name)
    flux.axvline(0, color="0.7", linewidth=0.5)
    flux.set(xlabel="heat flux over the ground's")
    flux.legend()
    variance.plot(means["w_square"], levels / depth)
    variance.set(xlabel="resolved variance of w, over $w_*^2$")


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=80, dz=32, dt=4, tmax=10800, output_every=1800, box=True
    )
    parser.add_argument("--sounding", metavar="FILE", help="take θ and the wind from this input_sounding file")
    flags = parser.parse_args()
    closure = pr.Smagorinsky(prandtl=1.0)
    statistics = Statistics(2 / 3 * flags.tmax, closure.prandtl)
    physics = [pr.Ground(heat_flux=HEAT_FLUX, roughness=ROUGHNESS), closure, statistics]
    air, sponge = pr.Sounding(flags.sounding) if flags.sounding else capped, pr.Sponge(bottom=1600.0, rate=0.02)
    model = pr.CompressibleEuler(flags.make_mesh(), air, moist=False, physics=physics, sponge=sponge, **flags.model)
    noise = pr.Noise(seed=0, amplitude=0.1)
    model.perturb_theta(lambda x, y, z: noise(x, y, z) * (z < 200))
    energy = model.diagnostics()["energy"]

    def finish(report: pr.Report) -> None:
        profiles = {name.removesuffix("_integral"): field.profile() for name, field in statistics.fields.items()}
        means = {name: values / statistics.totals["averaged_time"] for name, (_, values) in profiles.items()}
        levels, layers = profiles["theta"][0], profiles["resolved"][0]
        depth = layers[np.argmax(np.diff(means["theta"]) / np.diff(levels))]
        means["w_square"] /= (GRAVITY * HEAT_FLUX * depth / 300) ** (2 / 3)
        means["resolved"], means["subgrid"] = means["resolved"] / HEAT_FLUX, means["subgrid"] / HEAT_FLUX
        means["total"], final = means["resolved"] + means["subgrid"], model.diagnostics()
        found = {
            "inversion_height": depth,
            "heat_gained_over_given": (final["energy"] - energy) / final["heat_from_ground"],
            "least_heat_flux_ratio": means["total"].min(),
            "greatest_w_variance_ratio": means["w_square"].max(),
        }
        report.summary |= found
        report.say("\n".join(f"{name}: {value:.4g}" for name, value in found.items()))
        report.figure("boundary_layer.png", draw, levels, layers, means, depth)

    pr.Simulation(model, **{"variables": ["velocity", "rho", "theta", "theta_prime"]} | flags.simulation).run(finish)


if __name__ == "__main__":
    main()
