"""A model in continuous time, uniformised at the rate of the model that it is compared with.

Uniformising the generator Q at the rate U gives P = I + Q / U. With the discount rate b, a time
step then costs c / (U + b), and has the discount U / (U + b). No value depends on U.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpbuild._support.text import number
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP, Flat
from mdpvalidate.comparison.result import SIDES
from mdpvalidate.comparison.states import Matching

_NO_SELF_LOOP = 1e-14  # What is left of 1 - sum(rates) / U in floats, if U is that sum.
_NEAR = 1e-3  # How far a file's rounding may move the rate that its probabilities imply.


class Forms(NamedTuple):
    """The two models as they are compared, and `notes` on how they were brought to that form."""

    mdps: list[MDP]
    flats: list[Flat]
    notes: tuple[str, ...] = ()


def at_common_rates(given: Forms, matching: Matching) -> Iterator[Forms]:
    """The models at each uniformisation rate that they may have in common.

    Two models in discrete time have none: with more self-loops, one is another MDP.
    """
    stated = [mdp.stage_rate or 0 for mdp in given.mdps]
    if stated[0] == stated[1]:
        return
    # `side` is the model that is uniformised anew.
    if all(stated):
        # Only the faster rate is sure to exceed the total rates of both.
        side = stated.index(min(stated))
        rates = [Fraction(max(stated))]
    else:
        side = stated.index(max(stated))
        rates = _implied_rates(given, side, matching)
    for rate in rates:
        mdps = list(given.mdps)
        flats = list(given.flats)
        mdp, flats[side] = _uniformised(mdps[side], flats[side], rate)
        mdps[side] = replace(mdp, stage_rate=mdps[1 - side].stage_rate)
        note = (
            f"The {SIDES[side]} is in continuous time, and was uniformised at the rate "
            f"{number(float(rate))} to match the {SIDES[1 - side]}."
        )
        yield Forms(mdps, flats, (note,))


def _implied_rates(given: Forms, side: int, matching: Matching) -> list[Fraction]:
    """The rates at which the model on `side` leaves most states as often as the other does."""
    leaving = [_most_leaving(flat) for flat in given.flats]
    own_rate = float(given.mdps[side].stage_rate or 0)
    fastest = own_rate * leaving[side].max()

    is_shared = matching.position >= 0
    leaving = [leaving[0][matching.position[is_shared]], leaving[1][is_shared]]
    moves = (leaving[0] > 0) & (leaving[1] > 0)
    if not moves.any():
        return [Fraction(own_rate)]
    ratios = leaving[side][moves] / leaving[1 - side][moves]
    # The median is not misled by a few states in which the models really differ.
    implied = own_rate * float(np.quantile(ratios, 0.5, method="lower"))

    # People take a short number or the largest total rate, which rounding has then blurred.
    likely = [Fraction(f"{implied:.4g}"), Fraction(fastest), Fraction(implied)]
    return [rate for rate in dict.fromkeys(likely) if abs(rate - implied) <= _NEAR * implied]


def _moves(flat: Flat) -> Any:
    """The transition matrix without its self-loops."""
    moves = flat.matrix.copy()
    moves.data[moves.indices == np.repeat(flat.pair_state, np.diff(moves.indptr))] = 0
    return moves


def _most_leaving(flat: Flat) -> Array:
    """For each state, the largest probability with which an action leaves it."""
    most = np.zeros(flat.matrix.shape[1])
    np.maximum.at(most, flat.pair_state, _moves(flat).sum(axis=1))
    return most


def _uniformised(mdp: MDP, flat: Flat, rate: Fraction) -> tuple[MDP, Flat]:
    """The discount and the flat form of `mdp` at another `rate`. Its factors stay as they are."""
    own_rate = Fraction(mdp.stage_rate or 0)
    discount_rate = own_rate / Fraction(mdp.discount) - own_rate
    moves = _moves(flat) * float(own_rate / rate)

    # If the rate is too low for some pair, its moves add up to over 1, and so differ.
    staying = 1 - moves.sum(axis=1)
    staying[staying < _NO_SELF_LOOP] = 0
    loops = sparse.csr_array((staying, (np.arange(len(staying)), flat.pair_state)), moves.shape)
    matrix = moves + loops
    matrix.eliminate_zeros()
    matrix.sort_indices()

    cost = flat.cost * float((own_rate + discount_rate) / (rate + discount_rate))
    discount = rate / (rate + discount_rate)
    return replace(mdp, discount=discount), replace(flat, matrix=matrix, cost=cost)
