"""A picture of the policy and the values, for the page of any model."""

from dataclasses import dataclass
from typing import Any

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.solvers.stage import Stage
from mdpvalidate.pages import render_page, to_base64


@dataclass(frozen=True, eq=False)
class StagePicture:
    """The states in the mask `shown`, with the state `marked` as the counterexample."""

    stage: Stage
    parameters: Any
    marked: Label | None
    shown: Array

    def html(self) -> str:
        from mdpbuild.showing.plots import draw_stage

        if not self.shown.any():
            return ""
        marked = [] if self.marked is None else [self.marked]
        return render_page(
            "picture.html",
            image=to_base64(draw_stage(self.stage, marked=marked, shown=self.shown)),
            parameters=str(self.parameters),
            horizon=self.stage.horizon,
            marked=marked and label_text(self.marked),
        )
