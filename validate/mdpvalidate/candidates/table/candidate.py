"""A table as a candidate. It brings its own questions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from mdpvalidate.candidates.answers import Answers, Collector, Questions
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.precision import Precision


class Table(Candidate):
    """`cases` has the rows about each point. Figures are judged at their `precisions`."""

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[Questions, Collector]],
        precisions: Mapping[str, Precision],
        notes: Sequence[str],
        header: Sequence[str],
        is_piped: bool,
    ) -> None:
        self.name, self.header, self.is_piped = name, header, is_piped
        self._parts, self._precisions, self._notes = dict(parts), precisions, notes
        self.cases = list(self._parts)

    def answer(self, questions: Questions, share: float = 1) -> Iterator[Answers]:
        for answers in self._parts[questions].answers(questions.states, "line {}".format):
            if answers.value is not None and (precision := self._precisions.get("value")):
                answers = replace(answers, rounding=precision.rounding(answers.value))
            if answers.average is not None and (precision := self._precisions.get("average")):
                answers = replace(answers, average_rounding=precision.rounding(answers.average))
            yield answers

    def line_of(self, questions: Questions, state: int) -> int:
        """The first line that is about one of the states of `questions`."""
        found = (each.origin[each.state == state] for each in self.answer(questions))  # type: ignore[index]
        return min(int(lines.min()) for lines in found if len(lines))

    def notes(self) -> Iterator[str]:
        return iter(self._notes)
