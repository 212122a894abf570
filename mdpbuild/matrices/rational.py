"""An MDP in fractions. It is made again from its source, which may have changed meanwhile."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mdpbuild.errors import InputError, InputWarning
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP, mean_after_stage

Make = Callable[[bool], MDP]
"""Makes an MDP from its source: in fractions if given True, and else in floats."""


def with_rational(make: Make) -> MDP:
    """The MDP in floats, able to give itself in fractions."""
    mdp = make(False)
    return replace(mdp, rational=partial(_in_fractions, mdp, make))


def _in_fractions(mdp: MDP, make: Make) -> MDP:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # They were given the first time.
        now = make(False)
    same_names = now.states == mdp.states and now.actions == mdp.actions
    if not (same_names and all(map(np.array_equal, _summary(now), _summary(mdp)))):
        raise InputError(
            "the exact solver reads the model's source again, and that has changed since it was "
            "loaded or built. Load or build it again."
        )
    return make(True)


def _summary(mdp: MDP) -> list[Array]:
    """Each pair's action, cost and mean of a random weight on its successors; terminal values."""
    pairs, weights = mdp.decision.pairs(), np.random.default_rng(0).random(len(mdp.states))
    means = mean_after_stage(mdp, pairs, weights)
    return [pairs.action, mdp.pair_costs(pairs), means, np.asarray(mdp.terminal_values)]
