"""What `mdpbuild solve` adds under a box: the same answers on the wider box."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.cli.solve_text import Result
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.points import Point
from mdpbuild.showing.runs import policy_lines
from mdpbuild.solvers.stage import Stage
from mdpbuild.widening import (
    Wider,
    at_stake,
    figure,
    last_stage,
    warn_of_change,
    warn_of_stake,
    wider,
)


class WiderSolution(NamedTuple):
    """The wider box's solution. Its methods show the states of the `cut` one alone."""

    found: Wider
    stage: Stage

    def policy_lines(self, cut: Stage, axes: str | None) -> list[str]:
        return policy_lines(self.stage, axes, shown=self._shared(cut))

    def draw(self, cut: Stage, axes: str | None) -> Any:
        from mdpbuild.plots import draw_stage

        picture = draw_stage(self.stage, axes, shown=self._shared(cut))
        title = "\n".join(filter(None, [picture.get_suptitle(), f"Solved on {self.found}"]))
        picture.suptitle(title)
        return picture

    def _shared(self, cut: Stage) -> Array:
        return np.asarray(cut.mdp.states.locate(self.stage.mdp.states) >= 0)


def solve_wider(point: Point, states: Sequence[str], report: Result) -> WiderSolution | None:
    """Give each result of the `report` its figure on the wider box, and say which box that is."""
    assert point.box
    report["within"] = point.box.to_dict()
    try:
        found = wider(point, states)
        stage, box = last_stage(found.mdp), found.point.box
        assert box
        stakes = at_stake(stage, box)
    except InputError as error:
        warn(f"nothing shows what the cut has changed: {error}")
        for result in report["results"]:
            result["wider"] = None
        report |= {"wider_box": None, "wider_is_limited": isinstance(error, LimitError)}
        return None
    for result in report["results"]:
        state, own = result["state"], result["average" if result["value"] is None else "value"]
        result["wider"] = other = figure(stage, state)
        if not warn_of_change(state, own, other, found):
            warn_of_stake(state, other, stakes[found.mdp.index(state)], found)
    report |= {"wider_box": box.to_dict(), "wider_is_limited": found.share < 1}
    return WiderSolution(found, stage)
