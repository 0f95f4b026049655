"""The semi-implicit time step: the pseudocode of section 5, for any set of equations."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..runtime.errors import InputError, require_choice, require_count, require_positive
from ..runtime.rounding import unrounded

DEFAULT_SOLVER_RTOL = 1e-4
_LEAST_SINGLE_RTOL = 1e-4  # Below it, the rounding errors of single precision would show beside the solver's.

Chi = Any  # χ: a state, a residual or an increment, in whatever form the equations hold it
Wind = Any


def step(equations: "Equations", dt: float, settings: "Settings") -> None:
    """Advance the state of `equations` by `dt` seconds. Collective."""
    alpha = settings.off_centring
    chi_n = equations.begin(dt)  # χⁿ
    chi_star = equations.force(chi_n, (1 - alpha) * dt)  # 1. FORCING: χ* = χⁿ + (1 - α)Δt F(χⁿ)
    chi_new = equations.first_estimate(chi_n)  # 2. SET: χ_p^{n+1} = χⁿ
    for outer in range(settings.outer):  # 3. OUTER
        u_bar = chi_new.advecting_wind(alpha)  # UPDATE: ū = α v_p^{n+1} + (1 - α) vⁿ
        chi_p = equations.transport(chi_star, u_bar, dt, outer)  # ADVECT: χ_p = V_ū(χ*)
        for inner in range(settings.inner):  # INNER
            # FIND RESIDUAL: χ_rhs = χ_p + αΔt F(χ_p^{n+1}) - χ_p^{n+1}
            chi_rhs = equations.residual(chi_p, chi_new, alpha * dt, inner)
            delta_chi = equations.solve(chi_rhs)  # SOLVE: S(Δχ) = χ_rhs
            chi_new.add(delta_chi)  # INCREMENT: χ_p^{n+1} = χ_p^{n+1} + Δχ
    equations.advance(chi_new, u_bar, dt)  # 4. ADVANCE TIME STEP: χⁿ = χ_p^{n+1}


class Estimate(Protocol):
    """χ_p^{n+1}, the latest estimate of the state at the end of the step."""

    def advecting_wind(self, alpha: float) -> Wind: ...

    def add(self, increment: Chi) -> None: ...


class Equations(Protocol):
    """What the step needs of a set of equations: with those of `Estimate`, a method for each line of the pseudocode.

    All are collective. A result lies in the equations' own arrays, and holds until the step has used it.
    The model's state changes only as `advance` ends, so until then any may abandon the step by raising StepTooLong.
    """

    def begin(self, dt: float) -> Chi: ...

    def force(self, chi_n: Chi, duration: float) -> Chi: ...

    def first_estimate(self, chi_n: Chi) -> Estimate: ...

    def transport(self, chi_star: Chi, u_bar: Wind, dt: float, outer: int) -> Chi: ...

    def residual(self, chi_p: Chi, chi_new: Any, duration: float, inner: int) -> Chi: ...

    def solve(self, chi_rhs: Chi) -> Chi: ...

    def advance(self, chi_new: Any, u_bar: Wind, dt: float) -> None: ...


@dataclass(frozen=True)
class Settings:
    """The counts of iterations, the paper's α, the tolerance of the linear solves, and which V_ū to use."""

    outer: int
    inner: int
    off_centring: float
    solver_rtol: float
    paper_iteration: bool

    @property
    def precision(self) -> Any:
        """That of DG1 and of the preconditioner. The paper's iteration carries ρ whole, so it needs double."""
        is_loose = unrounded(self.solver_rtol) >= _LEAST_SINGLE_RTOL
        return np.float32 if is_loose and not self.paper_iteration else np.float64

    @staticmethod
    def checked(outer: Any, inner: Any, off_centring: Any, solver_rtol: Any, paper_iteration: Any) -> "Settings":
        """From a user's values."""
        require_choice("paper_iteration", paper_iteration, [False, True])
        settings = Settings(
            require_count("outer", outer),
            require_count("inner", inner),
            require_positive("off_centring", off_centring),
            require_positive("solver_rtol", solver_rtol),
            bool(paper_iteration),
        )
        if not 0.5 <= settings.off_centring <= 1:
            raise InputError(f"off_centring must be from 0.5 (centred) to 1 (implicit), not {settings.off_centring}.")
        if settings.solver_rtol >= 1:
            raise InputError(f"solver_rtol must be below 1, not {settings.solver_rtol}. Try {DEFAULT_SOLVER_RTOL}.")
        return settings
