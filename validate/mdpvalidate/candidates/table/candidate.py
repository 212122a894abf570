"""A table as a candidate. It brings its own questions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.precision import Precision
from mdpvalidate.questions import Answers, Collector, Questions


class Table(Candidate):
    """`cases` has the rows about each point. Figures are judged at their `precisions`.

    `unit` is what its rows are called in a message, such as "line". An array's have no name.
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
    ) -> None:
        self.name, self.header, self.is_piped = name, header, is_piped
        self._parts, self._precisions, self._notes = dict(parts), precisions, notes
        self.cases, self._unit = list(self._parts), unit

    def answer(self, questions: Questions, share: float = 1) -> Iterator[Answers]:
        for answers in self._parts[questions].answers(questions.states, self._row_name):
            if answers.value is not None and (precision := self._precisions.get("value")):
                answers = replace(answers, rounding=precision.rounding(answers.value))
            if answers.average is not None and (precision := self._precisions.get("average")):
                answers = replace(answers, average_rounding=precision.rounding(answers.average))
            yield answers

    def _row_name(self, number: int) -> str:
        return self._unit and f"{self._unit} {number}"

    def place_of(self, questions: Questions, state: int) -> str:
        """The table's name, and its first row that is about one of the states of `questions`."""
        found = (each.origin[each.state == state] for each in self.answer(questions))  # type: ignore[index]
        first = min(int(lines.min()) for lines in found if len(lines))
        return ", ".join(filter(None, [self.name, self._row_name(first)]))

    def notes(self) -> Iterator[str]:
        return iter(self._notes)
