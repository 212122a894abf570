"""What every claim has in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mdpvalidate.results import CaseResults
from mdpvalidate.structure.scope import Scope, Solved


@dataclass(frozen=True)
class Shape:
    """What a claim found in a policy, such as its threshold.

    `figures` is a mapping or, if the model has other variables, a list with one for each line of
    states. `words` has a phrase for each of these mappings, and `lines` each line's name and
    own shape.
    """

    figures: Any
    words: tuple[str, ...]
    lines: tuple[tuple[str, "Shape"], ...] = ()


@dataclass(frozen=True)
class ClaimOutcome:
    """A claim at one horizon. `found` is what it found there, such as a threshold.

    `every` says whether every optimal policy has the shape, and is None if that is unknown.
    `doubts` say why the claim is not shown to hold, even if none of the `cases` fails.
    """

    cases: Sequence[CaseResults]
    found: Shape | None = None
    every: bool | None = None
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()


class Untestable(Exception):
    """The claim cannot be decided here. The message says why."""


class Vacuous(Untestable):
    """The claim says nothing here, so the other parameter settings decide it."""


class Claim:
    """A statement about the optimal values or policy, which `test` breaks down into cases.

    `name` is the claim as the user typed it, and `variables` are those that it names. To add a
    kind of claim, write a subclass and give it a row in `parsing._SHAPES`. `values.Monotone` is a
    short example.
    """

    unit = "states"
    """What one case is."""
    why_empty = "no state is left to test it on"
    """The reason that the report gives if the claim has no case."""
    has_every = False
    """Whether it asks for some optimal policy, and so can say whether every one will do."""
    goes_across = False
    """Whether its variable may be a parameter or the horizon."""
    shows_actions = False
    """Whether a counterexample comes with the value of each action."""

    def __init__(self, name: str, variables: Sequence[str] = ()) -> None:
        self.name = name
        self.variables = variables

    def fits(self, scope: Scope) -> bool:
        """Whether it is worth a line in a survey of this model."""
        return True

    def is_unsure(self, solved: Solved) -> bool:
        """Whether a truncation that has not converged could decide any of its cases."""
        return bool(solved.scope.reference.unconverged_change)

    def needs_unique_values(self, solved: Solved, outcome: ClaimOutcome) -> bool:
        """Whether the `outcome` could differ for another solution of the optimality equation."""
        return True

    def holds_with_a_choice(self, solved: Solved) -> bool:
        """Whether a claim that has failed would hold without the states that have one action."""
        return False

    def refuse_if_misspelt(self, why_untested: str) -> None:
        """Raise an `InputError` if it had no case at all, since it names what the model lacks."""

    def test(self, solved: Solved) -> ClaimOutcome:
        """The claim's cases at one horizon. It may raise `Untestable`.

        A case is one comparison, such as that of two neighbouring states. `Solved.grid` has the
        states to judge, and `Solved.margins` and `Solved.errors` say how far a value may be off.
        """
        raise NotImplementedError
