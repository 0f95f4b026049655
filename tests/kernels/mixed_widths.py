"""A job whose ranks have lanes of different widths, as on two kinds of processor.

Its arguments are a folder, each rank's width as in "48", and the names of cases. LLVM splits lanes that are wider than
the processor's, so any processor can play both parts.
"""

import re
import sys
from unittest import mock

import numpy as np
from llvmlite import binding
from numba.core.registry import cpu_target

import parrecov as pr
from parrecov.runtime.startup import MPI

folder, widths, *cases = sys.argv[1:]
width = int(widths[MPI.COMM_WORLD.rank])
features = binding.get_host_cpu_features()
with mock.patch.object(binding, "get_host_cpu_features", lambda: features):
    # In a few of the Euler step's kernels, LLVM fuses other products at another width, which changes the last bit.
    if not cases[0].startswith("transport"):
        features.update({name: False for name in features if name.startswith(("fma", "avx512"))})
    cpu_target.target_context.codegen()  # This settles the instructions. What follows changes only the width.
    features["avx512f"] = width == 8
    assert pr.Transport  # Its import reads the width.
assert [module.WIDTH for name, module in sys.modules.items() if re.fullmatch(r"parrecov.*\.lanes", name)] == [width]


def waves(*position):
    return 2 + np.sin(2 * np.pi * sum(position))


def transport(mesh, **wind):
    suite, wind = pr.TransportSuite(), pr.Wind(mesh, **wind)
    schemes = {
        "advective": ("rho", {}),
        "conservative": ("rho", {"form": "conservative"}),
        "limited": ("rho", {"limiter": True}),
        "nodal": ("dg1", {}),
    }
    if mesh.extruded:
        schemes |= {"levels": ("theta", {}), "limited_levels": ("theta", {"limiter": True})}
    for name, (space, options) in schemes.items():
        suite.add(name, pr.Transport(pr.Field(mesh, space, waves), wind, **options))
    return suite, 0.01


def euler(mesh, background, dt, **options):
    model = pr.CompressibleEuler(mesh, background, viscosity=10.0, diffusivity=10.0, **options)
    model.perturb_theta(lambda *position: waves(*(x / 1e4 for x in position)) - 2)
    for space in "rho", "theta":
        model.add_tracer(f"on_{space}", lambda *position: waves(*(x / 1e4 for x in position)), space)
    return model, dt


def hill(x, y=0):
    return 100 * np.sin(2 * np.pi * x / 1e4)


def box():
    """Its steps are long enough for multigrid, and its lanes are no whole number of either width."""
    return pr.box_mesh(1e4, 1e4, 1e4, 20, 18, 11)


CASES = {
    "transport slice": lambda: transport(pr.slice_mesh(1.0, 1.0, 12, 9), velocity=(1, 0)),
    "transport thin": lambda: transport(pr.slice_mesh(1.0, 1.0, 12, 3), velocity=(1, 0)),
    "transport box": lambda: transport(pr.box_mesh(1.0, 1.0, 1.0, 8, 6, 11), velocity=(1, 0.5, 0)),
    "transport sphere": lambda: transport(pr.sphere_mesh(1.0, 4), stream_function=lambda a, b: np.cos(a) * np.cos(b)),
    "dry single": lambda: euler(pr.slice_mesh(1e4, 1e4, 16, 9, terrain=hill), pr.Stratified(), 10.0),
    "dry double": lambda: euler(pr.slice_mesh(1e4, 1e4, 16, 9), pr.Stratified(), 10.0, solver_rtol=1e-12),
    "moist single": lambda: euler(pr.slice_mesh(1e4, 1e4, 16, 19), pr.Saturated(), 10.0),
    "moist double": lambda: euler(pr.slice_mesh(1e4, 1e4, 16, 19), pr.Saturated(), 10.0, solver_rtol=1e-12),
    "box single": lambda: euler(box(), pr.Isentropic(), 20.0),
    "box double": lambda: euler(box(), pr.Saturated(), 20.0, solver_rtol=1e-12),
}
for case in cases:
    for steps in 2, 4:  # The second run resumes.
        model, dt = CASES[case]()
        pr.Simulation(model, dt=dt, stop_time=steps * dt, output=f"{folder}/{case}", resume=True, plot=False).run()
