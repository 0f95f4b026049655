"""What the Euler model warns of as it runs."""

from typing import Any

from ..dynamics.step_range import NEUTRAL_CLOUD_COURANT, PAPERS_HORIZONTAL_COURANT
from ..runtime.console import warn
from ..runtime.rounding import apart


class Warnings:
    """Those of `model`. `given` has their texts, by subject. Collective."""

    def __init__(self, model: Any, as_in_paper: bool) -> None:
        self._model, self._as_in_paper = model, as_in_paper
        self.given: dict[str, str] = {}

    def give(self, subject: str, text: str) -> None:
        """Once for each `subject`."""
        if subject not in self.given:
            self.given[subject] = f"at t = {self._model.time:g} s, {text}"
            if self._model.comm.rank == 0:
                warn(self.given[subject])

    def of_slow_growth(self, dt: float, courant: float) -> None:
        """Where it takes many steps to matter, so that a short run may as well keep its step.

        `courant` is the horizontal Courant number of the step that has just been taken.
        """
        model = self._model
        passes_an_hour = (model.time + dt) // 3600 > model.time // 3600
        if (
            model.water
            and passes_an_hour
            and courant > NEUTRAL_CLOUD_COURANT
            and model.water.neutral_cloud_depth() > 1e3
        ):
            self.give(
                "neutral cloud",
                "a deep, neutral cloud moves at a Courant number of {}. Above {}, waves grow in it over some hours. "
                "For a long run, use a smaller --cfl or --dt.".format(*apart(courant, NEUTRAL_CLOUD_COURANT, 3)),
            )
        if self._as_in_paper and courant > PAPERS_HORIZONTAL_COURANT:
            shown, limit = apart(courant, PAPERS_HORIZONTAL_COURANT, 3)
            self.give(
                "paper",
                f"the horizontal Courant number is {shown}. Above {limit}, the paper's "
                "iteration lets sound grow in a steady wind. Leave out --paper-iteration, or use a smaller --dt.",
            )
