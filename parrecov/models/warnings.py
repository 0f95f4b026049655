"""What a model warns of as it runs."""

from typing import Any

import numpy as np

from ..dynamics.step_range import NEUTRAL_CLOUD_COURANT, PAPERS_HORIZONTAL_COURANT
from ..runtime.console import warn
from ..runtime.ranges import greatest
from ..runtime.rounding import apart
from ..spaces.local import LocalArray, refresh

_BORE = 0.2  # the step of the surface between two cells, over the lesser depth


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

    def of_bores(self, depth: LocalArray, ground: LocalArray) -> None:
        """In shallow water. A step of only the depth or only the surface is the ground's, which needs fresh ghosts."""
        if "bore" in self.given:
            return
        mesh = depth.mesh
        refresh(depth, near=True)
        cells = mesh.connectivity.facet_cells[mesh.facets.owned].T
        (h_behind, h_ahead), (b_behind, b_ahead) = depth.columns[cells], ground.columns[cells]
        steps = np.minimum(np.abs(h_ahead - h_behind), np.abs(h_ahead + b_ahead - h_behind - b_behind))
        if (step := greatest(mesh.comm, (steps / np.minimum(h_behind, h_ahead)).max(initial=0))) > _BORE:
            self.give(
                "bore",
                f"the surface has a step of {step:.0%} of the depth between two cells. The model is for smooth flow, "
                "and a bore moves at the wrong speed on any mesh. If that is no bore, use a finer mesh.",
            )
