"""A family of models: its parameters, and how a model is made from their values."""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any

from mdpbuild._support.numerals import to_horizon
from mdpbuild.errors import InputError, describe, suggestion
from mdpbuild.matrices.labels import (
    Label,
    entries_of,
    label_text,
    parse_state,
    to_label,
    with_members,
)
from mdpbuild.model import Model
from mdpbuild.problems.parameters import (
    Parameters,
    listed_values,
    read_value,
    value_text,
)

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP

Changes = Iterable[tuple[str, Any]]
"""Values for parameters, by their keys. Where a key comes twice, the last value holds."""

_MOST_LISTED_STAGES = 100


class Family:
    """A function whose arguments all have defaults, and which returns a `Model` or an `MDP`.

    A single model is a family without parameters. `files` are those that it is read from.
    """

    is_file = False
    """Whether it is a model file, whose states may be named by their numbers."""
    has_given_direction = False
    """Whether the user said in which direction to optimise that file."""

    stored_as = "parameters"
    """The section of a golden file that holds the values of its parameters."""

    def __init__(self, name: str, function: Callable[..., Any], files: Sequence[str] = ()) -> None:
        self.name = name
        self.files = files
        self.function = function
        self.defaults = _defaults(name, function)

    def find_key(self, name: str) -> str | None:
        """The key of the parameter that is called `name`, if there is one."""
        return name if name in self.defaults else None

    def key(self, name: str) -> str:
        """`find_key`, which refuses a name that no parameter has."""
        if (key := self.find_key(name)) is not None:
            return key
        hint = suggestion(str(name), self.defaults)
        if not self.defaults:
            hint = "It has none: only a scenario, or a function with defaults, has parameters."
        if name in ("horizon", "T", "discount"):
            hint = f"Use --{'discount' if name == 'discount' else 'horizon'} for that."
        raise InputError(f"{self.name}: unknown parameter {str(name)[:60]!r}. {hint}")

    def parameters(self, changes: Changes = ()) -> Any:
        """The defaults with `changes`. Text is read by the kind of the parameter's default."""
        values = dict(self.defaults)
        for key, value in changes:
            if isinstance(value, str):
                try:
                    value = read_value(value, self.defaults[key], key)
                except InputError as error:
                    raise error.at(self.name) from None
            values[key] = value
        return Parameters(values)

    def with_discount(self, parameters: Any, discount: float) -> Any:
        """`parameters`, as a candidate or a policy gets them under the user's own discount."""
        values = vars(parameters)
        if "discount" in values and self.make(parameters).discount != values["discount"]:
            return parameters  # This parameter is something else, such as a discount on a price.
        return Parameters({**values, "discount": discount})

    def rounded_values(self, parameters: Any) -> dict[str, Any]:
        """The values, by key, of those parameters that may have been rounded to floats."""
        return {key: getattr(parameters, key) for key in self.defaults}

    def listed_values(self, key: str, text: str) -> list[str] | None:
        """The values in `--vary key=text`, or None if they are numbers and ranges."""
        return listed_values(key, text, self.defaults[key])

    def make(self, parameters: Any) -> "Model | MDP":
        """The model at one parameter setting. Errors name the family and the setting."""
        from mdpbuild.mdp import MDP

        try:
            made = self.function(**{key: getattr(parameters, key) for key in self.defaults})
        except InputError as error:
            raise self.blamed(parameters, error) from error
        except (Exception, SystemExit) as error:
            cause = InputError(f"calling it raised {describe(error)}")
            raise self.blamed(parameters, cause) from error
        if not isinstance(made, Model | MDP) and hasattr(made, "model"):
            made = made.model()  # A scenario.
        if not isinstance(made, Model | MDP):
            fault = f"it must give a Model or an MDP, not {type(made).__name__}"
            raise self.blamed(parameters, InputError(fault)) from TypeError(fault)
        return made

    def clock_of(self, made: "Callable[[], Model | MDP]") -> tuple[str, tuple[str, ...]] | None:
        """The name of a model's clock and those of all its variables, if it has a clock."""
        from mdpbuild.builder.truncating import variables_of

        if not (model := made()).clock:
            return None
        if isinstance(model, Model):
            return str(model.clock), tuple(variables_of(model))
        return model.clock.name, model.states.variables

    def without_amounts(self) -> "Family":
        """The family for a question that needs no costs or rewards, so that none are read."""
        return self

    def without_discount(self) -> "Family":
        """The family for a question that brings its own discount."""
        return self

    def blamed(self, parameters: Any, error: InputError) -> InputError:
        """`error`, with the name of the family and the parameter setting before its message."""
        return error.at(f"{self.name} with {parameters}" if str(parameters) else self.name)

    def state(self, given: object, parameters: Any, like: object) -> Label:
        """A state that a user names, in text or as a value. `like` is another state."""
        if isinstance(given, str) and not isinstance(given, Enum):
            is_numeric = all(type(each) is int for each in entries_of(like))  # type: ignore[arg-type]
            if is_numeric and re.search(r"\d\s*(:|\.\.)\s*-?\d", given):
                raise InputError(
                    f"{given!r:.60} is a range, and not one state such as {label_text(like)}. "
                    "Give a range with --within, or repeat --state."
                )
            return parse_state(given, like)
        return with_members(to_label(given), like)

    def starts(self, parameters: Any, states: Sequence[Label], use: str | None) -> Any:
        """`states` as the builder takes them, once it is known that any `use` has room for them."""
        return states

    def capped(
        self, problem: Any, states: Sequence[object], cap: int, use: str
    ) -> "tuple[MDP, MDP]":
        """Two smaller MDPs whose values bound the problem's from below and from above."""
        raise InputError(f"--cap applies to a scenario, and {self.name} is not one")

    def with_box(self, tasks: int) -> "Family":
        """The family as `--box` asks for it."""
        raise InputError(f"--box applies to a scenario, and {self.name} is not one")

    def with_horizon(self, problem: Any, horizon: object) -> Any:
        """A problem of this family, at the horizon that the user gave."""
        return problem.changed(horizon=to_horizon(horizon, "--horizon"))

    def require_labels(self) -> None:
        """Refuse a goal at once, if no model of this family can have labels."""

    def refuse_unless_infinite(self, growing: InputError) -> None:
        """Raise `growing` again, unless a model that is past the limit may be infinite."""

    def listed_horizons(self, last: float) -> list[Any]:
        """The horizons at which `solve` lists its answers unasked: each one of a short run."""
        if last > _MOST_LISTED_STAGES:
            return []
        return list(range(1, int(last) + 1))

    def instance_kind(self, general: type) -> Any:
        """The class on which policies are evaluated: `general`, or a subclass with baselines."""
        return general

    def for_sweep(self, problem: Any, varied: Sequence[str]) -> Any:
        """What the rows share in a sweep of `problem` over the keys `varied`."""
        return problem

    def fixed_values(self, changes: Changes) -> dict[str, str]:
        """The text of each value that a sweep holds fixed, and that the family's files lack."""
        changes = list(changes)
        fixed = self.parameters(changes)
        return {key: value_text(getattr(fixed, key)) for key, _ in changes}

    def is_short(self, parameters: Any) -> bool:
        """Whether the horizon is known to reach few states, though all of them are too many."""
        return False


def _defaults(name: str, function: Callable[..., Any]) -> dict[str, Any]:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    for each in named:
        if each.default is each.empty:
            raise InputError(
                f"{name}: its argument {each.name!r} has no default. A family of models is called "
                "without arguments unless --set gives some, so each needs one."
            )
    return {each.name: each.default for each in named if each.kind != each.POSITIONAL_ONLY}


def family_of(name: str, found: Any, files: Any = ()) -> Family:
    """The family of a function, or of a single model."""
    return Family(name, found if callable(found) else partial(_same, found), files)


def _same(found: Any) -> Any:
    return found
