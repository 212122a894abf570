"""From a model to a sparse MDP over everything that its start states can reach."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

from mdpbuild._support.numerals import to_discount, to_fraction, to_horizon
from mdpbuild.builder.factoring import build_from_events
from mdpbuild.builder.functions import build_from_functions
from mdpbuild.errors import InputError
from mdpbuild.matrices.rational import with_rational
from mdpbuild.mdp import MDP, require_finite_terminal
from mdpbuild.model import AMOUNT, Functions, Model


def build(model: Model, starts: Iterable[Any] | None = None) -> MDP:
    """Enumerate the states reachable from the model's start, and from `starts`.

    That set is closed, so nothing is cut off: values equal those of the unbounded model.
    """
    if not isinstance(model, Model):
        hint = " Pass scenario.model()." if hasattr(model, "model") else ""
        raise InputError(f"build needs a Model, not {type(model).__name__}.{hint}")
    if starts is not None and (isinstance(starts, str) or not isinstance(starts, Iterable)):
        raise InputError(f"starts must be a list of states, not {starts!r}")
    extra = [] if starts is None else starts if hasattr(starts, "__len__") else list(starts)
    return with_rational(partial(_build, model, copy(extra)))


def _build(model: Model, starts: Any, exact: bool) -> MDP:
    route = build_from_functions if isinstance(model.decision, Functions) else build_from_events
    if model.maximize not in (True, False):
        raise InputError(f"maximize must be True or False, not {model.maximize!r:.60}")
    names = model.variables
    is_text = not isinstance(names, str) and all(isinstance(name, str) for name in names)
    if not is_text or len(set(names)) < len(names):
        raise InputError(f"variables must be distinct names in a list, not {names!r:.60}")
    if isinstance(model.decision, Functions) and model.events:
        raise InputError("a model of functions takes no events: outcomes() is the whole stage")
    if not isinstance(model.weights, Mapping):
        raise InputError(f"weights must map names to numbers, not {model.weights!r:.60}")
    labels = model.labels
    if not isinstance(labels, Mapping) or not all(
        isinstance(k, str) and callable(labels[k]) for k in labels
    ):
        raise InputError(f"labels must map names to functions of a state, not {labels!r:.60}")
    weights = {
        name: to_fraction(weight, f"the weight of {name!r}")
        for name, weight in {AMOUNT: 1, **model.weights}.items()
    }
    discount = to_discount(model.discount)
    horizon = None if model.horizon is None else to_horizon(model.horizon)
    mdp = route(model, starts, exact)
    if mdp.terminal_values is not None and not exact:
        require_finite_terminal(mdp.states, mdp.terminal_values)
    return replace(
        mdp,
        weights=weights if exact else {name: float(each) for name, each in weights.items()},
        maximize=bool(model.maximize),
        discount=model.discount if isinstance(model.discount, int | float) else discount,
        horizon=horizon,
        scenario=model.scenario(),
    )
