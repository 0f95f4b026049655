"""How long a step the flow allows. docs/method.md has the measurements behind these limits."""

import contextlib
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..air.thermodynamics import GRAVITY
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, RunError, StepTooLong
from ..runtime.ranges import greatest
from ..runtime.rounding import apart
from ..runtime.startup import MPI
from ..spaces.field import Field
from ..spaces.local import LocalArray
from ..transport.courant import CourantRates
from .stratification import Stratification

_MOST_HORIZONTAL_COURANT = 4.0  # Beyond it, waves over terrain go wrong.
PAPERS_HORIZONTAL_COURANT = 0.05  # Beyond it, the paper's iteration lets sound grow.
NEUTRAL_CLOUD_COURANT = 0.25  # Beyond it, waves grow within hours in a deep, neutral cloud.
_MOST_STRETCHING = 1.0  # Beyond it, paths cross within a step.
# In cloud, a step may pass either of these but not both: θ and the water would be lifted too differently.
_CLOUD_COURANT, _CLOUD_FREQUENCY = 0.75, 0.5
# Beyond that NΔt, waves grow where the state is not the background, unless α is at least this.
_MOST_CENTRED_FREQUENCY, _SAFE_OFF_CENTRING = 10.0, 0.52
_MOST_TURNING = 4.0  # Beyond that fΔt the solver stalls, as its preconditioner has no Coriolis force.
_TRACE = 1e-6  # kg/kg of cloud
_MOST_GROWTH = 0.5  # e-foldings of convection in one step
_MOST_OVERTURNING = 0.1  # radians in one step, by the heating of the processes, which the step sees late
_MARGIN = 1.1  # A step may pass a limit by this factor, since the flow changes after the step is chosen.
_MOST_PARTS = 1000  # of a step that is too long; beyond it the flow has probably blown up


class Limit(NamedTuple):
    """A step may be this long, and no longer for that reason."""

    seconds: float
    reason: str


def _time_to(number: float, rate: float) -> float:
    return float(number / rate) if rate else math.inf


class StepRange:
    """The limits on a step, for air with that `stratification` as last measured, and that `cloud`. Collective.

    `f` is the greatest size of the Coriolis parameter, in 1/s.
    """

    def __init__(
        self, mesh: Mesh, stratification: Stratification, cloud: Field | None, off_centring: float, f: float
    ) -> None:
        self.cfl: float | None = None  # a further limit, inside `within`
        self._is_centred = off_centring < _SAFE_OFF_CENTRING
        self._mesh, self._stratification, self._cloud, self._f = mesh, stratification, cloud, f
        inverse_widths = np.linalg.norm(mesh.geometry.normals, axis=2) / mesh.geometry.area[:, None]
        self._wavenumber = greatest(mesh.comm, inverse_widths[: mesh.columns].max())  # of waves 2π cells long

    @contextlib.contextmanager
    def within(self, cfl: float) -> Iterator[None]:
        """A block in which the Courant number `cfl` is a limit too."""
        self.cfl = cfl
        try:
            yield
        finally:
            self.cfl = None

    def check_start(self, rates: CourantRates, dt: float) -> None:
        """Raise StepTooLong if `dt` is too long for the wind at the start of a step."""
        limit = self._limit(rates, dt, self.cfl)
        if dt > _MARGIN * limit.seconds:
            raise StepTooLong(limit.seconds, limit.reason)

    def check_later(self, rates: CourantRates, dt: float) -> None:
        """The same for a wind that has grown within the step. In a shorter step it would grow less."""
        limit = self._limit(rates, dt, self.cfl)
        if dt > _MARGIN * limit.seconds:
            raise StepTooLong(math.sqrt(dt * limit.seconds), limit.reason)

    def check_stirring(self, rates: CourantRates, jump: LocalArray, dt: float) -> None:
        """The same for the wind that processes leave, and their relative `jump` of ρθ, with fresh ghosts."""
        self.check_later(CourantRates(*(rate / 2 for rate in rates)), dt)  # From rest, the step's mean wind is half.
        mesh = self._mesh
        behind, ahead = mesh.connectivity.facet_cells[mesh.facets.owned].T
        contrast = greatest(mesh.comm, np.abs(jump.columns[ahead] - jump.columns[behind]).max(initial=0))
        overturning = GRAVITY * contrast * self._wavenumber * dt**2  # which grows as Δt³
        if overturning > _MARGIN * _MOST_OVERTURNING:
            raise StepTooLong(dt * (_MOST_OVERTURNING / overturning) ** (1 / 3), "a process heats the air unevenly")

    def _fastest(self, by_layer: np.ndarray) -> float:
        """The rate of the fastest resolved motion that buoyancy drives, in air that has |N| `by_layer`, in 1/s."""
        speed = by_layer @ self._mesh.geometry.thickness / math.pi  # of the deepest wave, if it is long
        return float(min(by_layer.max(), speed * self._wavenumber))

    def _limit(self, rates: CourantRates, dt: float, cfl: float | None) -> Limit:
        """The tightest limit on a step of up to `dt` seconds, in a wind with those `rates`."""
        if math.isinf(rates.total):
            raise RunError("the wind is not finite")
        limits = [
            Limit(_time_to(_MOST_STRETCHING, rates.stretching), "the wind changes too much from cell to cell"),
            Limit(
                _time_to(_MOST_HORIZONTAL_COURANT, rates.horizontal),
                f"its horizontal Courant number is above {_MOST_HORIZONTAL_COURANT:g}",
            ),
            Limit(_time_to(_MOST_TURNING, self._f), f"fΔt is above {_MOST_TURNING:g}, for the Coriolis parameter f"),
        ]
        if (growth_rates := self._stratification.growth_rates).any():
            limits.append(Limit(_time_to(_MOST_GROWTH, self._fastest(growth_rates)), "the air is too unstable for it"))
        if self._is_centred:
            reason = (
                f"NΔt is above {_MOST_CENTRED_FREQUENCY:g}, which needs --off-centring {_SAFE_OFF_CENTRING:g} or more"
            )
            limits.append(Limit(_time_to(_MOST_CENTRED_FREQUENCY, self._stratification.frequencies.max()), reason))
        if cfl:
            limits.append(Limit(_time_to(cfl, rates.total), "its Courant number is above --cfl"))
        if self._cloud and min(dt, min(limits).seconds) * rates.horizontal > _CLOUD_COURANT:
            seconds = max(_CLOUD_COURANT / rates.horizontal, _time_to(_CLOUD_FREQUENCY, self._in_cloud(self._cloud)))
            reason = f"NΔt in cloud is above {_CLOUD_FREQUENCY:g}, at a Courant number above {_CLOUD_COURANT:g}"
            limits.append(Limit(seconds, reason))
        return min(limits)

    def _in_cloud(self, cloud: Field) -> float:
        """The largest dry buoyancy frequency of the layers that hold `cloud`."""
        most = cloud.owned_columns.max(axis=0)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        is_cloudy = np.minimum(most[:-1], most[1:]) > _TRACE
        return float(self._stratification.frequencies[is_cloudy].max(initial=0))

    def crossing_time(self, speed: float, cfl: float) -> float:
        """In which a wave of that `speed` has the Courant number `cfl`, or 1 if that is more."""
        return _time_to(max(cfl, 1), speed * self._wavenumber)

    def longest_step(self, rates: CourantRates, cfl: float) -> float:
        """The step for `cfl`, in seconds. It also resolves inertia-gravity waves, which a longer one would slow."""
        if cfl > _MOST_HORIZONTAL_COURANT:
            shown, most = apart(cfl, _MOST_HORIZONTAL_COURANT)
            raise InputError(f"--cfl is {shown}, and the model is sound up to {most}. Lower it.")
        for_waves = _time_to(max(cfl, 1), max(self._fastest(self._stratification.frequencies), self._f))
        return min(for_waves, self._limit(rates, for_waves, cfl).seconds)


def take_in_parts(
    dt: float, take: Callable[[float], None], warn: Callable[[str], None], where: Callable[[], str]
) -> None:
    """Call `take` with `dt`, or if it raises StepTooLong with equal parts of what is left. Collective."""
    left, parts = Fraction(dt), 1
    while parts:
        try:
            take(float(left / parts))
        except StepTooLong as refusal:
            if not dt < _MOST_PARTS * refusal.longest:
                raise RunError(f"the flow needs steps of {refusal.longest:.3g} s, as {refusal}; {where()}") from None
            warn(
                f"a step of {dt:g} s is outside the stable range, as {refusal}. Such steps are taken in parts. "
                f"To avoid that, use --cfl, or a --dt below {refusal.longest:.3g} s."
            )
            parts = math.ceil(left / refusal.longest)
        else:
            left -= left / parts
            parts -= 1
