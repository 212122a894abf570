"""A table as a candidate. It brings its own questions."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from mdpbuild.errors import InputError
from mdpbuild.problems.parameters import Parameters, value_text
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.precision import Precision
from mdpvalidate.questions import Answers, Collector, Questions


class Table(Candidate):
    """`inquiries` has the rows of each parameter setting. `precisions` say how they are rounded.

    `unit` is what its rows are called in a message, such as "line". An array's have no name.
    `keys` are the parameters that it has columns for. With `names_horizons`, the rows say their own
    horizons. `written_chances` are the probabilities of its actions, as text that may be rounded.
    """

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[Questions, Collector]],
        precisions: Mapping[str, Precision],
        notes: Sequence[str],
        header: Sequence[str],
        is_piped: bool,
        unit: str,
        keys: Collection[str],
        names_horizons: bool,
        written_chances: Sequence[str],
    ) -> None:
        self.names_horizons = names_horizons
        self.written_chances = written_chances
        self.name = name
        self.header = header
        self.is_piped = is_piped
        self._parts = dict(parts)
        self._precisions = precisions
        self._notes = notes
        self.inquiries = list(self._parts)
        self._unit = unit
        self._keys = keys

    def answer(self, questions: Questions, share: float = 1) -> Iterator[Answers]:
        for answers in self._parts[questions].answers(questions.states, self._row_name):
            if answers.value is not None and (precision := self._precisions.get("value")):
                answers = replace(answers, rounding=precision.rounding(answers.value))
            if answers.average is not None and (precision := self._precisions.get("average")):
                answers = replace(answers, average_rounding=precision.rounding(answers.average))
            yield answers

    def about(self, problem: Problem) -> Questions:
        """The rows for a problem's parameters. Rows that name no parameters match any problem."""
        for inquiry in self.inquiries:
            own, wanted = (
                {key: getattr(each.parameters, key, each.discount) for key in self._keys}
                for each in (inquiry.problem, problem)
            )
            if Parameters(own) == Parameters(wanted):
                return inquiry
        raise InputError(f"{self.name}: it has no rows for {problem.parameters}")

    def require_settings(self, problem: Problem) -> None:
        """Refuse rows whose own parameters contradict what the user has set in `problem`."""
        keys = list(dict(problem.changes))
        if problem.discount is not None:
            keys.append("discount")
        for inquiry in self.inquiries:
            for key in keys:
                wanted, found = (
                    getattr(each.parameters, key, each.discount)
                    for each in (problem, inquiry.problem)
                )
                if Parameters({key: wanted}) != Parameters({key: found}):
                    raise InputError(
                        f"{self.place_of(inquiry, 0)}: it has {key}={value_text(found)}, but "
                        f"{key}={value_text(wanted)} was set. Leave out the option or the column."
                    )

    def _row_name(self, number: int) -> str:
        return f"{self._unit} {number}" if self._unit else ""

    def place_of(self, questions: Questions, state: int) -> str:
        """The table's name, and its first row that is about one of the states of `questions`."""
        found = (each.origin[each.state == state] for each in self.answer(questions))  # type: ignore[index]
        first = min(int(lines.min()) for lines in found if len(lines))
        return ", ".join(filter(None, [self.name, self._row_name(first)]))

    def notes(self) -> Iterator[str]:
        return iter(self._notes)
