"""A job: one point of a family of models, with what the user asks of it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mdpbuild._support.numerals import Horizon, Number, to_discount, to_horizon
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names
from mdpbuild.jobs.family import Changes, Family
from mdpbuild.jobs.parameters import Parameters
from mdpbuild.matrices.labels import Label, entries_of, label_text
from mdpbuild.model import Box, Model

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.mdp.clocks import Dial

_OWN_KEYS = {"horizon": "horizon", "T": "horizon", "discount": "discount"}


@dataclass(frozen=True, eq=False)
class Job:
    """A family with `changes` to its parameters.

    `horizon`, `discount` and `maximize` override the model's. `goal`, `probability` and `avoid` are
    those of `solve`. The model is cut to the box `within`, which with `grow` is yet to be widened
    until the answer settles. Solvers and claims are judged on a wider box, unless they are to be
    judged `as_cut`. A job is plain data, and solves nothing.
    """

    family: Family
    changes: tuple[tuple[str, Any], ...] = ()
    horizon: Horizon | None = None
    discount: Number | None = None
    goal: tuple[str, ...] = ()
    probability: bool = False
    maximize: bool | None = None
    within: Box | None = None
    grow: bool = False
    as_cut: bool = False
    avoid: tuple[str, ...] = ()
    subject_to: tuple[str, ...] = ()
    """Limits on named counts, as in `tx <= 0.3`."""
    depth: int | None = None
    """The stages to build, if the model is known to keep growing."""
    names: Names = field(default_factory=dict)
    """Which column is which, in a candidate's or a policy's table."""

    def key(self, name: str) -> str:
        """The key that `name` varies: a parameter's, or else `horizon` or `discount`."""
        return self.family.find_key(name) or _OWN_KEYS.get(name) or self.family.key(name)

    def at(self, changes: Changes) -> "Job":
        """The job with further changes, under keys that `key` gave."""
        job = self
        for key, value in changes:
            if self.family.find_key(key):
                job = replace(job, changes=(*job.changes, (key, value)))
            elif key == "horizon":
                job = replace(job, horizon=to_horizon(value))
            else:
                job = replace(job, discount=to_discount(value))
        return job

    @cached_property
    def parameters(self) -> Any:
        """What a candidate or a policy is given. It holds a discount that the user has set."""
        values = self.family.parameters(self.changes)
        if self.discount is None or not isinstance(values, Parameters):
            return values
        if "discount" in vars(values) and self.family.make(values).discount != values.discount:  # type: ignore[attr-defined]
            return values  # This parameter is something else, such as a discount on a price.
        return Parameters({**vars(values), "discount": float(self.discount)})

    @cached_property
    def model(self) -> "Model | MDP":
        changes: dict[str, Any] = {"horizon": self.horizon, "discount": self.discount}
        changes = {key: value for key, value in changes.items() if value is not None}
        family = self.family.without_amounts() if self.probability else self.family
        if self.discount is not None:
            family = family.without_discount()
        made = family.make(self.parameters)
        if self.maximize is not None:
            changes["maximize"] = self.maximize
        if self.goal and made.horizon is None and not made.clock:
            changes.setdefault("horizon", math.inf)
        if self.discount is not None and getattr(made, "stage_rate", None):
            raise InputError("a model in continuous time takes no discount for a stage")
        if not isinstance(made, Model) and made.clock and self.horizon is not None:
            from mdpbuild.mdp.clocks import until

            made = until(made, self.horizon)
        return replace(made, **changes) if changes else made

    def require_cuttable(self) -> None:
        if (self.within or self.grow) and not isinstance(self.model, Model):
            raise InputError(
                f"--within and --grow cut a model that is yet to be built, and {self.family.name} "
                "is matrices already"
            )

    def in_box(self, box: Box) -> "Job":
        return replace(self, within=box, grow=False)

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.family.name, str(self.parameters)]))

    @property
    def goal_text(self) -> str:
        before = f" before {' or '.join(self.avoid)}" if self.avoid else ""
        return " or ".join(self.goal) + before

    def require_horizon(self) -> Horizon:
        if self.horizon is not None:
            return self.horizon
        if self.model.horizon is None:
            raise InputError(
                f"{self.family.name} has no horizon of its own: give one with --horizon"
            )
        return to_horizon(self.model.horizon)

    @cached_property
    def dial(self) -> "Dial | None":
        """Gives each state its own horizon, if the model has a clock."""
        from mdpbuild.mdp.clocks import Dial, end_of

        if (clock := self.family.clock_of(lambda: self.model)) is None:
            return None
        return Dial(*clock, end_of(clock[0], self.require_horizon()))

    def horizon_from(self, state: Label) -> Horizon:
        """The stages to go in a state."""
        return self.dial(state) if self.dial else self.require_horizon()

    @property
    def start(self) -> Any:
        model = self.model
        return model.states[model.starts[0]] if not isinstance(model, Model) else model.start

    def state(self, given: object) -> Label:
        """A state that the user names, in text or as a value."""
        model = self.model
        if not isinstance(model, Model) and (named := _named(model, given)) is not None:
            return named
        state = self.family.state(given, self.parameters, self.start)
        if not isinstance(model, Model) and self.family.is_file:
            # A file numbers its states, and a number is no state of several variables.
            number, *others = entries_of(state)
            if (
                not others
                and len(model.states.variables) > 1
                and number in range(len(model.states))
            ):
                return model.states[number]
        return state

    def position(self, mdp: "MDP", given: object) -> int:
        """Where a state that the user names is in `mdp`, which was built from this job."""
        named = _named(mdp, given)
        return mdp.index(self.state(given) if named is None else named)


def _named(mdp: "MDP", given: object) -> Label | None:
    """The state that is written as `given`, among states that hold text."""
    if not isinstance(given, str) or mdp.states.vectors is not None:
        return None
    typed = given.replace(" ", "")
    found = (s for s in mdp.states if label_text(s).replace(" ", "") in (typed, f"({typed})"))
    return next(found, None)
