"""The interface of every solver under test, which is called a candidate.

A *question* is a state and a horizon. Each kind of candidate has a module:

- `function`: a function that is asked about one state at a time;
- `stage_function`: a function that answers for all states at once;
- `table`, `command`: a table of answers, and a program that writes one;
- `own`: this package's solvers, which are checked when no candidate is named.

For a function, `ordering` lists the questions, `timing` decides when to stop, and `callers` makes
the calls. `replies` and `stage_replies` run beside the function, and read what it returns.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem
from mdpvalidate.questions import Answers, Questions
from mdpvalidate.reference.built import Reference


class Candidate:
    """A solver under test, which answers questions by ascending horizon.

    `share` is the fraction of the time limit that a request may use. A subclass that solves all
    states at once need only implement `answer_stages`.
    """

    name: str
    is_ours = False
    """Whether it is one of this package's solvers, which are asked everything and not diagnosed."""
    is_from_command = False
    """Whether it is the table that a command wrote, which should then have left out no state."""
    seconds = 0.0
    """What `answer_at` has taken so far."""
    takes_any_state = False
    """Whether it can be asked about further scenarios, to tell its mistake from others."""

    @property
    def has_given_up(self) -> bool:
        """Whether it has already failed in a way that makes each further question slow."""
        return False

    def answer(self, questions: Questions, share: float) -> Iterator[Answers]:
        """Answer the listed `questions`, with one batch of answers for each horizon."""
        stages = self.answer_stages(questions.problem, questions.states, questions.horizons, share)
        for answers in stages:
            asked = questions.state[questions.horizon == answers.horizon]
            yield answers.take(np.isin(answers.state, asked))

    def answer_all(
        self, reference: Reference, horizons: Sequence[Horizon], named: Array, share: float
    ) -> Iterator[Answers]:
        """Answer for every state that is asked about. `named` are those that the user gave."""
        return self.answer_stages(reference.problem, reference.asked.states, horizons, share)

    def answer_at(
        self, problem: Problem, states: States, horizon: Horizon, seconds: float
    ) -> Answers | None:
        """Answer for as many of the `states`, from the first on, as the `seconds` allow."""
        return next(self.answer_stages(problem, states, [horizon], 1))

    def actions_at(
        self, problem: Problem, states: States, horizon: Horizon, seconds: float
    ) -> Answers | None:
        """Like `answer_at`, for simulating the candidate's policy.

        A failure here, or a lack of actions, does not count against the candidate.
        """
        return None

    def answer_stages(
        self, problem: Problem, states: States, horizons: Sequence[Horizon], share: float
    ) -> Iterator[Answers]:
        """Answer for all the `states`, with one batch of answers for each of the `horizons`."""
        raise NotImplementedError

    def require(self, problem: Problem) -> None:
        """Refuse a problem that this solver does not apply to, before anything is built."""

    def obstacle(self, problem: Problem) -> str | None:
        """The reason why one of our own solvers does not apply to a problem, or None."""
        return None

    def actions_beyond(self, reference: Reference, share: float) -> Answers | None:
        """Its actions at an infinite horizon outside the user's box, as far as it gives any."""
        return None

    def fresh_copy(self) -> "Candidate":
        """The same solver, with an empty record of what it was asked."""
        return self

    def doubts(self) -> Iterator[str]:
        """Sentences on why its answers are too few for a pass."""
        return iter(())

    def extent(self) -> Iterator[str]:
        """A phrase on how much it answered, if that was not all."""
        return iter(())

    def notes(self) -> Iterator[str]:
        """Sentences for the report on how it was asked."""
        return iter(())

    def close(self) -> None:
        """Release what the candidate holds, such as its child process."""
