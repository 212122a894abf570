"""A table as a candidate. It brings its own questions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mdpvalidate.candidates.answers import Answers, Collector, Questions
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.precision import Precision


class Table(Candidate):
    """`cases` has the rows about each point. With a `precision`, values are judged at it."""

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[Questions, Collector]],
        precision: Precision | None,
        notes: Sequence[str],
        header: Sequence[str],
        is_piped: bool,
    ) -> None:
        self.name, self.header, self.is_piped = name, header, is_piped
        self._parts, self._precision, self._notes = dict(parts), precision, notes
        self.cases = list(self._parts)

    def answer(self, questions: Questions, share: float = 1) -> Iterator[Answers]:
        for answers in self._parts[questions].answers(questions.states, "line {}".format):
            if self._precision and answers.value is not None:
                answers = replace(answers, rounding=self._precision.rounding(answers.value))
            yield answers

    def line_of(self, questions: Questions, state: int) -> int:
        """The first line that is about one of the states of `questions`."""
        found = (each.origin[each.state == state] for each in self.answer(questions))  # type: ignore[index]
        return min(int(lines.min()) for lines in found if len(lines))

    def notes(self) -> Iterator[str]:
        return iter(self._notes)
