"""Error against CPU time in the paper's rotation test, for parrecov and for the peers that are installed.

Each method takes its best Courant number, and refines its mesh until the L2 error is below 1e-3. Only its steps are
timed, on one thread. The peers start from cell means, and their error is that of ρ's space.
"""

import functools
import importlib.util
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from runs import driver
from tables import layout, milliseconds, with_quartiles
from turns import ratio, spread, take_turns

import parrecov as pr

TARGET = 1e-3  # the L2 error
LONGEST = 2.0  # A mesh is refined no further after a run of so many seconds.
MOST_ROUNDS = 6  # since a round of all methods takes about half a minute
REFERENCE = "parrecov, ρ"
CASE = driver("convergence")


class Outcome(NamedTuple):
    seconds: float
    error: float


Run = Callable[[], Outcome]


class Method(NamedTuple):
    name: str
    order: int
    make: Callable[[int, float], Run]  # from the cells along a side, and the Courant number
    courants: tuple[float, ...]


def hill(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return CASE.gaussian(x, z, 0.375)


def ours(space: str, n: int, courant: float) -> Run:
    wind = pr.Wind(pr.slice_mesh(1.0, 1.0, n, n), stream_function=CASE.rotation)
    start = pr.Field(wind.mesh, space, hill)
    steps = math.ceil(wind.at(0.0).courant_rate / courant)

    def run() -> Outcome:
        field = start.copy()
        transport = pr.Transport(field, wind, subcycles=steps)
        began = time.process_time()
        transport.step(1.0)
        return Outcome(time.process_time() - began, (field - start).norm())

    return run


def on_grid(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The hill's cell means, and u and w on the faces."""
    edges = np.arange(n + 1) / n
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = edges[:-1, None] + (nodes + 1) / (2 * n)
    means = np.einsum("iajb,a,b->ij", hill(points[..., None, None], points), weights, weights) / 4
    psi = CASE.rotation(edges[:, None], edges)
    return means, -n * np.diff(psi, axis=1), n * np.diff(psi, axis=0)


@functools.cache
def mpdata_stepper(options: Any) -> Any:
    from PyMPDATA import Stepper

    return Stepper(options=options, n_threads=1, n_dims=2)  # Compiled for one grid, it was no faster.


def mpdata(settings: dict[str, Any], n: int, courant: float) -> Run:
    from PyMPDATA import Options, ScalarField, Solver, VectorField, boundary_conditions

    options = Options(**settings)
    start, u, w = on_grid(n)
    ends = (boundary_conditions.Periodic(),) * 2
    steps = math.ceil(n * (np.abs(u[1:]) + np.abs(w[:, 1:])).max() / courant)

    def run() -> Outcome:
        wind = VectorField((u * n / steps, w * n / steps), options.n_halo, ends)
        solver = Solver(mpdata_stepper(options), ScalarField(start.copy(), options.n_halo, ends), wind)
        solver.advance(0)  # compiles
        began = time.process_time()
        solver.advance(steps)
        return Outcome(time.process_time() - began, float(np.linalg.norm(solver.advectee.get() - start) / n))

    return run


def pyclaw(kind: str, settings: dict[str, Any], n: int, courant: float) -> Run:
    """Its Courant number is that of the faster direction."""
    from clawpack import pyclaw as claw
    from clawpack import riemann

    start, u, w = on_grid(n)
    steps = math.ceil(n * np.abs(u).max() / courant)

    def run() -> Outcome:
        solver = getattr(claw, kind)(riemann.vc_advection_2D)
        solver.all_bcs = claw.BC.periodic
        solver.aux_bc_lower = solver.aux_bc_upper = [claw.BC.periodic] * 2
        for name, value in {"dt_variable": False, "dt": 1 / steps, "dt_initial": 1 / steps, **settings}.items():
            setattr(solver, name, value)
        solver.cfl_max = solver.cfl_desired = 1.01 * courant
        domain = claw.Domain([0.0, 0.0], [1.0, 1.0], [n, n])
        state = claw.State(domain, 1, 2)
        state.q[0] = start
        state.aux[:] = u[:-1], w[:, :-1]
        solution = claw.Solution(state, domain)
        solver.setup(solution)
        began = time.process_time()
        for _ in range(steps):
            solver.evolve_to_time(solution)
        return Outcome(time.process_time() - began, float(np.linalg.norm(state.q[0] - start) / n))

    return run


def methods() -> list[Method]:
    make = functools.partial
    found = [
        Method(REFERENCE, 2, make(ours, "rho"), (0.75,)),
        Method("parrecov, θ", 2, make(ours, "theta"), (0.79,)),
    ]
    settings: Any
    if importlib.util.find_spec("PyMPDATA"):
        for name, order, settings in [
            ("2 passes, infinite gauge", 2, {"infinite_gauge": True}),
            ("3 passes", 2, {"n_iters": 3}),
            ("2 passes, infinite gauge, third-order terms", 3, {"infinite_gauge": True, "third_order_terms": True}),
        ]:
            found.append(Method(f"PyMPDATA, {name}", order, make(mpdata, settings), (0.99, 0.85, 0.7, 0.5)))
    if importlib.util.find_spec("clawpack"):
        for name, split, limiter in (
            ("split", True, 0),
            ("split, MC limiter", True, 4),
            ("unsplit, MC limiter", False, 4),
        ):
            classic = {"dimensional_split": split, "limiters": limiter}
            found.append(Method(f"PyClaw, {name}", 2, make(pyclaw, "ClawSolver2D", classic), (0.99,)))
        found.append(Method("PyClaw, WENO5", 5, make(pyclaw, "SharpClawSolver2D", {}), (2.4,)))
    return found


def time_to_target(curve: list[dict[str, float]]) -> float:
    """By a line through the last two points, on logarithmic axes."""
    t0, t1 = (math.log(point["seconds"]) for point in curve[-2:])
    e0, e1 = (math.log(point["error"]) for point in curve[-2:])
    return math.exp(t1 + (math.log(TARGET) - e1) * (t1 - t0) / (e1 - e0)) if e1 < min(e0, 0) else math.inf


def refine(method: Method, courant: float) -> list[dict[str, float]]:
    method.make(16, courant)()  # compiles
    curve: list[dict[str, float]] = []
    while len(curve) < 2 or (TARGET < curve[-1]["error"] < 1 and curve[-1]["seconds"] < LONGEST):
        n = 8 * round(6 * 2 ** (len(curve) / 2))
        seconds, error = method.make(n, courant)()
        curve.append({"n": n, "seconds": seconds, "error": error})
    return curve


def timed_again(method: Method, courant: float, curve: list[dict[str, float]]) -> Callable[[], float]:
    """A turn, which repeats the last two runs of `curve` and gives the seconds to the target."""
    runs = [method.make(int(point["n"]), courant) for point in curve[-2:]]
    return lambda: time_to_target([run()._asdict() for run in runs])


def measure(rounds: int) -> dict[str, Any]:
    results: dict[str, Any] = {}
    contenders = {}
    for method in methods():
        curves = {courant: refine(method, courant) for courant in method.courants}
        # Cells times steps decide, as single timings are too noisy.
        courant = min(curves, key=lambda c: time_to_target([p | {"seconds": p["n"] ** 3 / c} for p in curves[c]]))
        results[method.name] = {"order": method.order, "courant": courant, "curve": curves[courant]}
        contenders[method.name] = timed_again(method, courant, curves[courant])
    seconds = take_turns(contenders, min(rounds, MOST_ROUNDS))
    for name, result in results.items():
        result["seconds"] = spread(seconds[name])
        result["over_reference"] = ratio(seconds[name], seconds[REFERENCE])
    return results


def table(results: dict[str, Any]) -> list[str]:
    rows = []
    for name, result in results.items():
        *_, coarser, finest = result["curve"]
        note = "" if finest["error"] <= TARGET <= coarser["error"] else " (extrapolated)"
        settings = str(result["order"]), str(result["courant"])
        rows.append([name + note, *settings, milliseconds(result["seconds"]), with_quartiles(result["over_reference"])])
    heads = "", "order", "Courant", "CPU time", f"over {REFERENCE}"
    return layout("The rotation test, to an L2 error of 1e-3", heads, rows)
