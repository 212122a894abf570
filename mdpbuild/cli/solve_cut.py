"""What `mdpbuild solve` adds under a box: the same answers on the wider box."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.cli.solve_text import Result
from mdpbuild.errors import LimitError, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.showing.runs import policy_lines
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.growing import readings_of
from mdpbuild.truncation.settling import MARKED, Readings, settle


class WiderSolution(NamedTuple):
    """The wider box's solution. Its methods show the states of the `cut` one alone."""

    found: InBox
    stage: Stage

    def policy_lines(self, cut: Stage, axes: str | None) -> list[str]:
        return policy_lines(self.stage, axes, shown=self._shared(cut))

    def draw(self, cut: Stage, axes: str | None) -> Any:
        from mdpbuild.showing.plots import draw_stage

        picture = draw_stage(self.stage, axes, shown=self._shared(cut))
        title = "\n".join(filter(None, [picture.get_suptitle(), f"Solved on {self.found}"]))
        picture.suptitle(title)
        return picture

    def _shared(self, cut: Stage) -> Array:
        return np.asarray(cut.mdp.states.locate(self.stage.mdp.states) >= 0)


def solve_wider(cut: InBox, starts: Sequence[str], report: Result) -> WiderSolution | None:
    """Give each result of the `report` its figure on the wider box, and say which box that is."""
    results, stages = report["results"], list[Stage]()

    def measure(found: InBox) -> Readings:
        if found is cut:
            own = np.array(
                [each["average" if each["value"] is None else "value"] for each in results]
            )
            return Readings(own, np.abs(own))
        stages.append(last_stage(found.mdp))
        return readings_of(stages[0], found.job.within, [each["state"] for each in results])

    assert cut.job.within
    result, report["within"] = (
        settle(cut, measure, MARKED, starts, once=True),
        cut.job.within.to_dict(),
    )
    for doubt in result.warnings():
        warn(doubt)
    for each, value in zip(results, result.after.values.tolist(), strict=True):
        each["wider"] = value if result.was_widened else None
    report["wider_box"] = result.wide.box.to_dict() if result.was_widened else None
    report["wider_is_limited"] = result.wide.share < 1 or isinstance(result.obstacle, LimitError)
    return WiderSolution(result.wide, stages[0]) if result.was_widened else None
