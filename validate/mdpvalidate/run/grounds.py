"""Whether a candidate's answers, taken together, give grounds for a pass."""

from collections.abc import Iterator

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpvalidate.checks.judging import Judgement
from mdpvalidate.checks.tally import Tally
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance

TOO_ROUNDED = "The table's rounding hides all differences between its states."

_FIGURES = {"values": "value", "decisions": "action", "average": "average"}
"""The checks that judge one kind of answer, and its name in `Answers`."""


def one_number_fits(values: Array, margins: Array | float) -> bool:
    """Whether one number lies within its margin of each of the `values`."""
    return bool((values - margins).max() <= (values + margins).min())


class Grounds:
    """What the answers of a whole run have shown, and what they have left out."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        """The checks for which some batch had answers."""
        self._omitted = {name: Tally(name, "", "") for name in _FIGURES}
        """The rows without such an answer. They fail only if their check is among the given."""
        self._has_figures = False
        """Whether a value or an average was compared in a state that is not an end."""
        self._has_decisions = False
        """Whether an action was judged in a state that has a choice."""
        self._hides_differences = False
        """Whether some batch is so rounded that one number would pass for all of its states."""
        self._shows_differences = False
        """Whether some batch is not. One such batch is enough for a pass."""

    def count(self, judgement: Judgement) -> None:
        answers = judgement.answers
        expected = judgement.expected
        if not answers.horizon:
            return
        is_sound = np.ones(len(answers), bool) if answers.invalid is None else ~answers.invalid
        is_live = is_sound & ~expected.is_end
        has_choice = is_live & (expected.action_counts > 1)
        needs_average = None if expected.is_relative is None else is_live & expected.is_relative
        for (name, figure), rows in zip(
            _FIGURES.items(), (is_sound, has_choice, needs_average), strict=True
        ):
            if getattr(answers, figure) is not None:
                self._given.add(name)
            elif rows is not None:
                note = f"it gave no {figure}, though it does elsewhere"
                cases = CaseResults.failing(judgement.positions[rows], note)
                self._omitted[name].add(judgement.order, answers.horizon, cases)
        self._has_decisions |= answers.action is not None and bool(has_choice.any())
        if is_live.any() and (answers.value is not None or answers.average is not None):
            self._has_figures = True
            if answers.value is not None and not self._shows_differences:
                self._weigh_rounding(expected.values[is_live], answers.rounding, is_live)

    def merge(self, later: "Grounds") -> None:
        self._given |= later._given
        for name, tally in later._omitted.items():
            self._omitted[name].merge(tally)
        self._has_figures |= later._has_figures
        self._has_decisions |= later._has_decisions
        self._hides_differences |= later._hides_differences
        self._shows_differences |= later._shows_differences

    def _weigh_rounding(self, values: Array, rounding: Array | None, rows: Array) -> None:
        """Rounding hides the differences between states if one number would pass for all."""
        is_finite = np.isfinite(values := values.astype(float))
        values = values[is_finite]
        if len(values) and np.ptp(values) > Tolerance().share * np.abs(values).max():
            margins = 0 if rounding is None else rounding[rows][is_finite]
            is_hidden = one_number_fits(values, margins)
            self._hides_differences |= is_hidden
            self._shows_differences |= not is_hidden

    def omissions(self) -> dict[str, Tally]:
        """For each check, the cases that fail for lacking what other answers have."""
        return {name: tally for name, tally in self._omitted.items() if name in self._given}

    @property
    def _is_too_coarse(self) -> bool:
        return self._hides_differences and not self._shows_differences

    def doubts(self) -> Iterator[str]:
        if self._has_decisions:  # They are grounds for a pass, however coarse the values are.
            return
        if self._is_too_coarse:
            yield TOO_ROUNDED
        elif not self._has_figures:
            yield (
                "Nothing was compared but horizon 0, end states, or actions where there is no "
                "choice."
            )

    def gaps(self) -> Iterator[str]:
        """Phrases for the line of a pass."""
        if "values" not in self._given:
            yield "no values were given"
        elif self._is_too_coarse:
            yield "the values are too rounded to tell states apart"
        if "decisions" not in self._given and self._omitted["decisions"].smallest:
            yield "no actions were given"
