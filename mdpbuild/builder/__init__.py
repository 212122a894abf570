"""From a model to a sparse MDP over everything that its start states can reach.

There are two ways in. A model of plain functions is explored one state at a time (`functions`,
`walking`, and `rates` for continuous time). A model of events is explored in batches of states
(`factoring`, `exploring`, `moves`, `branches`), and gets one sparse factor for each event.
"""

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

from mdpbuild._support.numerals import to_discount, to_fraction, to_horizon, to_integer
from mdpbuild.builder.clocked import ending_on_time
from mdpbuild.builder.factoring import build_from_events
from mdpbuild.builder.functions import build_from_functions
from mdpbuild.builder.truncating import keep_within, limits_of
from mdpbuild.errors import InputError
from mdpbuild.mdp import MDP, require_finite_terminal
from mdpbuild.mdp.clocks import with_clock
from mdpbuild.mdp.rational import Rational, with_rational
from mdpbuild.model import AMOUNT, Box, Event, Functions, Model, Ranges, to_box


def build(
    model: Model,
    starts: Iterable[Any] | None = None,
    *,
    within: Box | Ranges | None = None,
    depth: int | None = None,
) -> MDP:
    """Enumerate the states that the model can reach, into sparse matrices.

    This is `mdpbuild.build` for a `Model`, and that explains the arguments.
    """
    if not isinstance(model, Model):
        hint = " Pass scenario.model()." if hasattr(model, "model") else ""
        raise InputError(f"build needs a Model, not {type(model).__name__}.{hint}")
    if starts is not None and (isinstance(starts, str) or not isinstance(starts, Iterable)):
        raise InputError(f"starts must be a list of states, not {starts!r}")
    extra = [] if starts is None else starts
    if not hasattr(extra, "__len__"):
        extra = list(extra)  # It is read again for a build in fractions.
    box = to_box(within, "within")
    if depth is not None:
        depth = to_integer(depth, "the depth", 1)
    make = partial(_build, model, copy(extra), box, depth)
    mdp = make(False)
    # Rounding may decide the rate of uniformisation, so a build in fractions is given this one's.
    mdp = with_rational(partial(make, stage_rate=mdp.stage_rate), mdp)
    if not mdp.clock:
        return mdp
    rebuild = Rational(mdp, partial(_until, model, copy(extra), box))
    return replace(mdp, clock=replace(mdp.clock, rebuild=rebuild))


def _until(model: Model, starts: Any, box: Box | None, end: int) -> MDP:
    """The MDP whose clock stops at `end`."""
    return build(replace(model, horizon=end), starts, within=box)


def _check(model: Model) -> None:
    """Refuse fields of the wrong type, and options that do not go together."""
    if model.maximize not in (True, False):
        raise InputError(f"maximize must be True or False, not {model.maximize!r:.60}")
    names = model.variables
    is_text = (
        isinstance(names, Collection)
        and not isinstance(names, str)
        and all(isinstance(name, str) for name in names)
    )
    if not is_text or len(set(names)) < len(names):
        raise InputError(f"variables must be distinct names in a list, not {names!r:.60}")
    if isinstance(model.decision, Functions) and model.events:
        raise InputError("a model of functions takes no events: outcomes() gives a whole time step")
    if not isinstance(model.weights, Mapping):
        raise InputError(f"weights must map names to numbers, not {model.weights!r:.60}")
    for option, name in ("clock", model.clock), ("per", model.per):
        if name is not None and (not isinstance(name, str) or name == AMOUNT):
            raise InputError(f"{option} must be a name of the model's own, not {name!r:.60}")
        if name is not None and type(model.decision) is not Functions:
            raise InputError(f"{option} goes with Model.from_functions alone")
    if model.clock is not None and model.per is not None:
        raise InputError("a clock needs a finite horizon and per an infinite one. Choose one.")
    labels = model.labels
    if not isinstance(labels, Mapping) or not all(
        isinstance(k, str) and callable(labels[k]) for k in labels
    ):
        raise InputError(f"labels must map names to functions of a state, not {labels!r:.60}")


def _build(
    model: Model,
    starts: Any,
    box: Box | None,
    depth: int | None,
    exact: bool,
    stage_rate: Fraction | None = None,
) -> MDP:
    _check(model)
    distribution = model.start_distribution
    if model.clock is not None:
        model = ending_on_time(model, starts, box, depth)
    limits = limits_of(model, box, starts) if box else []
    weights = _weights_of(model)
    discount = to_discount(model.discount)
    horizon = None if model.horizon is None else to_horizon(model.horizon)
    if isinstance(model.decision, Functions):
        # In floats the rate is chosen anew, so that a model that has changed is seen to differ.
        given_rate = stage_rate if exact else None
        mdp = build_from_functions(model, starts, limits, depth, exact, given_rate)
    elif limits:
        events: list[Event] = [*model.events, partial(keep_within, limits)]
        mdp = build_from_events(replace(model, events=events), starts, depth, exact)
    else:
        mdp = build_from_events(model, starts, depth, exact)
    if mdp.terminal_values is not None and not exact:
        require_finite_terminal(mdp.states, mdp.terminal_values)
    if mdp.stage_rate:
        discount = mdp.discount
    elif isinstance(model.discount, int | float):
        discount = model.discount
    if depth and not horizon:
        horizon = depth
    mdp = replace(
        mdp,
        weights=weights if exact else {name: float(each) for name, each in weights.items()},
        start_probabilities=tuple(distribution.values()) if distribution else None,
        maximize=bool(model.maximize),
        discount=discount,
        horizon=horizon,
        scenario=None if box else model.scenario(),
    )
    if model.clock is None or exact:  # An MDP in fractions takes its clock from the floats.
        return mdp
    return with_clock(mdp, model.clock)


def _weights_of(model: Model) -> dict[str, Fraction]:
    weights: dict[str, Any] = {AMOUNT: 1}
    if model.per is not None:
        weights[model.per] = 0
    weights.update(model.weights)
    return {name: to_fraction(each, f"the weight of {name!r}") for name, each in weights.items()}
