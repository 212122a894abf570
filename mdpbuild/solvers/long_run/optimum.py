"""The optimum of a process with cycles, in as many digits as its bounds need.

Floats come first. If their factorisation cancels, they start again from a better policy. Then come
decimals, whose digits are doubled until the bounds are tight.
"""

import decimal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import count

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import bounds
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.elimination import TooMuchWork, require_eliminable
from mdpbuild.solvers.long_run.evaluation import PolicyValue
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.plateaus import direct_value, plateau_errors
from mdpbuild.solvers.long_run.policy_iteration import (
    Watch,
    first_policy,
    optimise,
    solvable,
    steadied,
)
from mdpbuild.solvers.long_run.process import (
    EPSILON,
    FLOATS,
    FRACTIONS,
    OVERFLOW,
    Arithmetic,
    Process,
    to_floats,
)
from mdpbuild.solvers.long_run.symmetry import merged

_GOOD_ENOUGH = 1e-8
_PASSABLE = 50  # So many times that is still within the accuracy that is promised.
_FIRST_DIGITS, _GUARD_DIGITS = 48, 8
_STEADYING_LEAK = 1e-9
_DWARFING = 100
_MANY_STATES = 1000
_WORTH_MERGING = 5000
_STATES_IN_ALL_ROUNDS, _FEWEST_ROUNDS = 1e6, 30
_LINGERING = 1e7  # Over so many moves, rounding adds up to more than is good enough.
_SAME_AVERAGE = 1e-11


@dataclass(frozen=True, eq=False)
class Optimum:
    """The optimal totals or, on average, the relative values, with a `policy` that earns them."""

    values: Array
    errors: Array
    policy: Array
    gain: Array
    """Each state's average, which is 0 for a total."""
    gain_errors: Array
    gaps: Array
    """On average, how much worse than the best each pair is, or 0 where rounding cannot tell."""
    shortfall: float = 0
    """How many times larger the errors are than is good enough."""
    is_sole: bool = True
    """Whether the errors of relative values hold whatever is made of actions that seem to tie."""


_earlier: ContextVar[dict[bytes, Array] | None] = ContextVar("earlier", default=None)


@contextmanager
def from_earlier_policies(memory: dict[bytes, Array] | None = None) -> Iterator[None]:
    """Within the block, a process starts from the best policy of the last one of its shape.

    That saves most of the rounds when only the costs change, and by little. The policies are kept
    in `memory`, which may be handed on to a later block.
    """
    token = _earlier.set({} if memory is None else memory)
    try:
        yield
    finally:
        _earlier.reset(token)


def has_earlier_policy(start: Array) -> bool:
    """Whether a policy is kept for a process whose states' pairs begin at `start`."""
    earlier = _earlier.get()
    return bool(earlier and start.tobytes() in earlier)


def _first_chain(process: Process) -> Chain:
    earlier, start = _earlier.get(), process.layout.start
    if earlier and has_earlier_policy(start):
        return Chain(process, solvable(process, earlier[start.tobytes()]))
    policy, values = first_policy(process)
    return Chain(process, policy, None, values)


def _remember(process: Process, policy: Array) -> None:
    if (earlier := _earlier.get()) is not None and process.layout.has_choice:
        earlier[process.layout.start.tobytes()] = policy


def estimate_of(process: Process) -> PolicyValue | None:
    """The optimum in floats without bounds, unless it takes more than plain policy iteration."""
    mirrors = _Mirrors(process)
    if mirrors.are_worth_merging():
        return None
    try:
        value = optimise(process, _first_chain(process), watch=mirrors.watch)
    except Singular:
        return None
    _remember(process, value.policy)
    return value


def optimum_of(process: Process) -> Optimum:
    """It raises `Singular` or `TooMuchWork` if it finds no bounds, but it may give wide ones."""
    if process.arithmetic is FRACTIONS:
        return _exactly(process)
    if not np.isfinite(process.cost).all():
        raise InputError(OVERFLOW)
    if process.component is not None and (level := _common_level(process)).any():
        rest = optimum_of(process.lowered(level[process.layout.state]))
        errors = rest.gain_errors + EPSILON * process.roundings.max() * np.abs(level)
        return replace(rest, gain=rest.gain + level, gain_errors=errors)
    best = None
    try:
        for found in _attempts(process):
            if best and not found.shortfall < best.shortfall / 10:
                break
            # More digits take seconds for each round of a large total.
            is_large_total = process.component is None and len(process.layout) > _MANY_STATES
            if (best := found).shortfall <= (_PASSABLE if is_large_total else 1):
                break
    except TooMuchWork:
        if best is None:
            raise
    if best is None:
        raise Singular
    return best


def _common_level(process: Process) -> Array:
    """For each state, a cost that all in its set share and that dwarfs the rest, or else 0."""
    least, sets = process.layout.segments.least(process.cost), np.asarray(process.component)
    low, high = np.full(sets.max() + 1, np.inf), np.full(sets.max() + 1, -np.inf)
    np.minimum.at(low, sets, least)
    np.maximum.at(high, sets, least)
    return np.where(np.abs(low) > _DWARFING * (high - low), low, 0)[sets]


def _attempts(process: Process) -> Iterator[Optimum]:
    mirrors = _Mirrors(process)
    found = None if mirrors.are_worth_merging() else _in_plain_floats(process, mirrors)
    if (found is None or found.shortfall > 1) and mirrors.optimum:
        yield mirrors.optimum
        return
    policy = None
    if found is None:
        with suppress(Singular):
            policy = first_policy(process)[0]
            policy = steadied(process, policy, _STEADYING_LEAK)
            chain = Chain(process, policy, is_anchored=True)
            found = _certified(optimise(process, chain, watch=_patience(process)))
    if found:
        yield found
    policy = found.policy if found else policy
    require_eliminable(len(process.layout), process.layout.matrix.nnz)
    for digits in _digits(process):
        with decimals(process, digits) as precise:
            policy = solvable(precise, precise.layout.first if policy is None else policy)
            chain, found = Chain(precise, policy), None
            with suppress(Singular):
                if process.layout.has_choice or chain.is_average:
                    policy = (value := optimise(precise, chain)).policy
                    found = _certified(value)
                else:
                    found = _of_chain(precise, chain)
        if found:
            yield found


def _in_plain_floats(process: Process, mirrors: "_Mirrors") -> Optimum | None:
    brisk: Array | None = None  # The last policy that did not wander.

    def watch(value: PolicyValue) -> None:
        nonlocal brisk
        mirrors.watch(value)
        if value.chain.system.longest_run < _LINGERING:
            brisk = value.policy

    with suppress(Singular):
        found = _certified(optimise(process, _first_chain(process), watch=watch))
        _remember(process, found.policy)
        return found
    # A large total has no more digits to turn to, and may have lost its way on a plateau.
    is_large_total = process.component is None and len(process.layout) > _MANY_STATES
    if is_large_total and process.layout.has_choice and brisk is not None:
        with suppress(Singular):
            value = direct_value(process, brisk)
            errors = plateau_errors(value, bounds.misses_of(value))
            if (found := _totals(value, errors, value.policy)).shortfall <= _PASSABLE:
                return found
    return None


class _Mirrors:
    """The symmetries of a large process at the average cost, which are looked for on demand."""

    def __init__(self, process: Process) -> None:
        self._process = process

    @cached_property
    def optimum(self) -> Optimum | None:
        """The optimum as it is found with mirror images merged, if there are any."""
        process, layout = self._process, self._process.layout
        if process.component is None or len(layout) <= _MANY_STATES:
            return None
        if (smaller := merged(process)) is None:
            return None
        best, state = optimum_of(smaller.process), smaller.state
        is_chosen = smaller.pair == smaller.first_alike[best.policy][state][layout.state]
        return replace(
            best,
            values=best.values[state],
            errors=best.errors[state],
            policy=layout.segments.first_true(is_chosen),
            gain=best.gain[state],
            gain_errors=best.gain_errors[state],
            gaps=best.gaps[smaller.pair],
        )

    def are_worth_merging(self) -> bool:
        """Like actions nearly tie in a wide band, where a lopsided policy improves only slowly."""
        layout = self._process.layout
        if len(layout) <= _WORTH_MERGING or has_earlier_policy(layout.start):
            return False
        return self.optimum is not None

    def watch(self, value: PolicyValue) -> None:
        """Give up on a chain that lingers far from its anchor, if that may be in a mirror image."""
        if value.chain.system.longest_run > _LINGERING and self.optimum:
            raise Singular


def _patience(process: Process) -> Watch:
    """A watch that allows some seconds' worth of rounds, or more under --max-exact-work."""
    allowed = max(_STATES_IN_ALL_ROUNDS / len(process.layout), _FEWEST_ROUNDS)
    allowed *= max(current_limits().max_exact_work / 1e9, 1)
    rounds = count()

    def watch(value: PolicyValue) -> None:
        if next(rounds) > allowed:
            raise Singular

    return watch


def _digits(process: Process) -> Iterator[int]:
    """No policy takes longer to end than if it needed each state's least likely move in a row."""
    matrix, layout = process.layout.matrix, process.layout
    chances = np.where(matrix.data > 0, matrix.data, 1)
    least = np.minimum.reduceat(chances, matrix.indptr[layout.first])
    most = 1000 - 2 * (
        np.log10(least).sum() + np.log10(process.leak[process.leak > 0]).min(initial=0)
    )
    digits = _FIRST_DIGITS
    while digits < most:
        yield digits
        digits *= 2


@contextmanager
def decimals(process: Process, digits: int = _FIRST_DIGITS) -> Iterator[Process]:
    """A process of floats in decimals, which have so many digits within the block."""
    context = decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
    with decimal.localcontext(context):
        precision = Decimal(10) ** (_GUARD_DIGITS - digits)
        arithmetic = Arithmetic(Decimal(1), Decimal(EPSILON), precision)
        yield process.converted(context.create_decimal_from_float, arithmetic)


def _exactly(process: Process) -> Optimum:
    """Floats find the policy, or one near it, and fractions have the last word."""
    require_eliminable(len(process.layout), process.layout.matrix.nnz)
    policy = process.layout.first
    if process.layout.has_choice:
        floats = process.converted(float, FLOATS)
        try:
            policy = optimum_of(floats).policy
        except (Singular, TooMuchWork):
            policy = first_policy(floats)[0] if process.component is None else policy
    value = optimise(process, Chain(process, solvable(process, policy, policy)))
    gaps, nothing = value.excess.amount, process.zeros(len(policy))
    return Optimum(value.coarse, nothing, _first_tied(value, gaps == 0), value.gain, nothing, gaps)


def _first_tied(value: PolicyValue, tied: Array) -> Array:
    """Of actions that are equally good, the first. That keeps a policy from depending on luck."""
    policy = value.process.layout.segments.first_true(tied)
    if value.chain.is_average or np.array_equal(policy, value.policy):
        return policy
    return solvable(value.process, policy, value.policy)


def _certified(value: PolicyValue) -> Optimum:
    process, chain, misses = value.process, value.chain, bounds.misses_of(value)
    policy = _first_tied(value, misses.tied)
    if not chain.is_average:
        return _certified_totals(value, misses, policy)
    sizes = _average_sizes(value)
    of_gain = bounds.gain_errors(value, misses, sizes)
    errors, is_sole = bounds.relative_errors(value, misses, of_gain)
    relative, gain = to_floats(value.coarse), to_floats(value.gain)
    errors, of_gain = _widened(errors, relative), _widened(of_gain, gain)
    gaps, state = to_floats(value.excess.amount), process.layout.state
    blur = np.minimum(4 * errors.max() + 2 * of_gain[state], _SAME_AVERAGE * sizes[state])
    gaps = np.where(misses.tied | (gaps <= blur), 0, gaps)
    of_values = errors.max() / (np.ptp(relative) + np.abs(gain).max() + 1e-280)
    shortfall = np.nan_to_num([(of_gain / (sizes + 1e-280)).max(), of_values]).max() / _GOOD_ENOUGH
    return Optimum(relative, errors, policy, gain, of_gain, gaps, shortfall, is_sole)


def _totals(value: PolicyValue, errors: Array, policy: Array) -> Optimum:
    totals = to_floats(value.coarse + value.gain)
    errors = _widened(errors, totals)
    nothing = np.zeros(len(policy))
    shortfall = _shortfall(errors, totals, value)
    return Optimum(totals, errors, policy, nothing, nothing, nothing, shortfall)


def _certified_totals(value: PolicyValue, misses: bounds.Misses, first_tied: Array) -> Optimum:
    found = []
    with suppress(Singular):
        found.append(_totals(value, bounds.total_errors(value, misses), first_tied))
    process = value.process
    if process.in_floats and process.layout.has_choice and not (found and found[0].shortfall <= 1):
        with suppress(Singular):
            found.append(_totals(value, plateau_errors(value, misses), value.policy))
    if not found:
        raise Singular
    return min(found, key=lambda each: each.shortfall)


def _average_sizes(value: PolicyValue) -> Array:
    """What each average would be if no cost cancelled, in it or in a loop that may tie with it."""
    process, chain, state = value.process, value.chain, value.process.layout.state
    costs, (excess, rounding) = to_floats(process.cost), value.excess
    visits, sizes = np.abs(np.asarray(chain.visits)), np.abs(process.cost[value.policy])
    sizes = to_floats(chain.set_sums(visits * sizes) / chain.set_sums(visits))
    gains = np.zeros(len(sizes))
    is_near = to_floats(excess - rounding) <= _SAME_AVERAGE * np.abs(costs)
    np.maximum.at(gains, chain.sets[state[is_near]], -costs[is_near])
    has_costs = np.bincount(chain.sets[state[is_near]], costs[is_near] > 0, len(sizes)) > 0
    return np.maximum(sizes, gains * has_costs / 100)[chain.sets]


def _of_chain(process: Process, chain: Chain) -> Optimum:
    """A chain's totals need no further digits, however long it runs.

    Each is a ratio of sums of products, with a factor for each state, and none of them cancels.
    """
    totals, sizes, doubts = (
        to_floats(chain.solve(cost)[0])
        for cost in (process.cost, np.abs(process.cost), process.doubt)
    )
    errors = 2 * EPSILON * float(process.roundings.sum()) * sizes + 1.001 * doubts
    nothing = np.zeros(len(totals))
    return Optimum(totals, _widened(errors, totals), chain.policy, nothing, nothing, nothing)


def _widened(errors: Array, figures: Array) -> Array:
    """`errors` in floats, with the rounding of the figures to floats."""
    return to_floats(errors) * (1 + 4 * EPSILON) + EPSILON * np.abs(figures)


def _shortfall(errors: Array, figures: Array, value: PolicyValue) -> float:
    """The errors count against what the totals would be if no cost cancelled, or were in doubt."""
    if (errors <= _GOOD_ENOUGH * np.abs(figures) + 1e-280).all():
        return 0
    process, policy = value.process, value.policy
    values, gain = value.chain.solve(np.abs(process.cost[policy]) + process.doubt[policy] * 10**9)
    sizes = np.abs(to_floats(values + gain))
    sizes = sizes if len(sizes) < _MANY_STATES else sizes.max()  # More digits would take long.
    return float(np.nan_to_num(errors / (_GOOD_ENOUGH * sizes + 1e-280)).max())
