"""The optimum of a process with cycles, in as many digits as its bounds need.

Floats come first. If their factorisation cancels, they start again from a better policy. Then come
decimals, whose digits are doubled until the bounds are tight.
"""

import decimal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from itertools import count

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import bounds
from mdpbuild.solvers.long_run.certifying import (
    MANY_STATES,
    Optimum,
    certified,
    first_tied_policy,
    totals_of_chain,
    totals_with_errors,
)
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.elimination import TooMuchWork, require_eliminable
from mdpbuild.solvers.long_run.evaluation import PolicyValue
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.plateaus import direct_value, plateau_errors
from mdpbuild.solvers.long_run.policies import first_policy, solvable
from mdpbuild.solvers.long_run.policy_iteration import Watch, optimal_under_leak, optimise
from mdpbuild.solvers.long_run.process import (
    EPSILON,
    FLOATS,
    FRACTIONS,
    OVERFLOW,
    Arithmetic,
    Process,
)
from mdpbuild.solvers.long_run.symmetry import merged

_PASSABLE = 50  # So many times the target is still within `stage.ACCURACY`.
_FIRST_DIGITS = 48
_GUARD_DIGITS = 8  # The last digits of a decimal, which the bounds do not rely on.
_SLIGHT_LEAK = 1e-9  # With this leak, no run lasts more than 1e9 steps on average.
_DOMINANT = 100  # A common cost this many times the spread of the costs is subtracted first.
_WORTH_MERGING = 5000  # Beyond so many states, symmetries are sought before the first solve.
# The second attempt in floats may take this many rounds times states, or else the fewest rounds.
_STATES_IN_ALL_ROUNDS = 1e6
_FEWEST_ROUNDS = 30
_LONG_RUN = 1e7  # Over so many moves, rounding adds up to about the target error.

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
    earlier = _earlier.get()
    start = process.layout.start
    if earlier and has_earlier_policy(start):
        return Chain(process, solvable(process, earlier[start.tobytes()]))
    policy, values = first_policy(process)
    return Chain(process, policy, None, values)


def _remember(process: Process, policy: Array) -> None:
    if (earlier := _earlier.get()) is not None and process.layout.has_choice:
        earlier[process.layout.start.tobytes()] = policy


def estimate_of(process: Process) -> PolicyValue | None:
    """The optimum in floats without bounds, unless it takes more than plain policy iteration."""
    symmetries = _Symmetries(process)
    if symmetries.are_worth_merging():
        return None
    try:
        value = optimise(process, _first_chain(process), watch=symmetries.watch)
    except Singular:
        return None
    _remember(process, value.policy)
    return value


def optimum_of(process: Process) -> Optimum:
    """The optimum with error bounds, which may be wide: the caller must judge them.

    It raises `Singular` or `TooMuchWork` if it finds no bounds at all.
    """
    if process.arithmetic is FRACTIONS:
        return _exactly(process)
    if not np.isfinite(process.cost).all():
        raise InputError(OVERFLOW)
    if process.component is not None and (level := _common_level(process)).any():
        # A constant taken off every cost of a set lowers its gain by as much, and changes neither
        # the policy nor the relative values. The differences then keep their digits.
        rest = optimum_of(process.lowered(level[process.layout.state]))
        errors = rest.gain_errors + EPSILON * process.roundings.max() * np.abs(level)
        return replace(rest, gain=rest.gain + level, gain_errors=errors)
    best = None
    try:
        for found in _attempts(process):
            # Once more digits stop helping, the error is the rounding of the model's own numbers.
            if best and not found.error_ratio < best.error_ratio / 10:
                break
            best = found
            # More digits take seconds for each round of a large total.
            if best.error_ratio <= (_PASSABLE if _is_large_total(process) else 1):
                break
    except TooMuchWork:
        if best is None:
            raise
    if best is None:
        raise Singular
    return best


def _is_large_total(process: Process) -> bool:
    return process.component is None and len(process.layout) > MANY_STATES


def _common_level(process: Process) -> Array:
    """For each state, a cost that all in its set share, if far above their spread, or else 0."""
    least = process.layout.segments.least(process.cost)
    sets = np.asarray(process.component)
    low = np.full(sets.max() + 1, np.inf)
    high = np.full(sets.max() + 1, -np.inf)
    np.minimum.at(low, sets, least)
    np.maximum.at(high, sets, least)
    return np.where(np.abs(low) > _DOMINANT * (high - low), low, 0)[sets]


def _attempts(process: Process) -> Iterator[Optimum]:
    """Certified optima by ever dearer methods. The caller stops at the first that will do."""
    symmetries = _Symmetries(process)
    found = None if symmetries.are_worth_merging() else _in_plain_floats(process, symmetries)
    if (found is None or found.error_ratio > 1) and symmetries.optimum:
        yield symmetries.optimum
        return
    policy = None
    if found is None:
        # Plain floats failed, as they do on a policy that takes very long to stop. Start again
        # from the optimum under a slight discount, with equations that are anchored.
        with suppress(Singular):
            policy = first_policy(process)[0]
            policy = optimal_under_leak(process, policy, _SLIGHT_LEAK)
            chain = Chain(process, policy, is_anchored=True)
            found = certified(optimise(process, chain, watch=_round_limit(process)))
    if found:
        yield found
    policy = found.policy if found else policy
    require_eliminable(len(process.layout), process.layout.matrix.nnz)
    for digits in _digits(process):
        with decimals(process, digits) as precise:
            policy = solvable(precise, precise.layout.first if policy is None else policy)
            chain = Chain(precise, policy)
            found = None
            with suppress(Singular):
                if process.layout.has_choice or chain.is_average:
                    value = optimise(precise, chain)
                    policy = value.policy
                    found = certified(value)
                else:
                    found = totals_of_chain(precise, chain)
        if found:
            yield found


def _in_plain_floats(process: Process, symmetries: "_Symmetries") -> Optimum | None:
    short_policy: Array | None = None  # The last policy whose runs were short enough for floats.

    def watch(value: PolicyValue) -> None:
        nonlocal short_policy
        symmetries.watch(value)
        if value.chain.system.longest_run < _LONG_RUN:
            short_policy = value.policy

    with suppress(Singular):
        found = certified(optimise(process, _first_chain(process), watch=watch))
        _remember(process, found.policy)
        return found
    # A large total has no more digits to turn to, and may have lost its way on a plateau.
    if _is_large_total(process) and process.layout.has_choice and short_policy is not None:
        with suppress(Singular):
            value = direct_value(process, short_policy)
            errors = plateau_errors(value, bounds.residuals_of(value))
            found = totals_with_errors(value, errors, value.policy)
            if found.error_ratio <= _PASSABLE:
                return found
    return None


class _Symmetries:
    """The symmetries of a large process at the average cost, which are looked for on demand."""

    def __init__(self, process: Process) -> None:
        self._process = process

    @cached_property
    def optimum(self) -> Optimum | None:
        """The optimum as it is found with mirror images merged, if there are any."""
        process = self._process
        layout = self._process.layout
        if process.component is None or len(layout) <= MANY_STATES:
            return None
        if (smaller := merged(process)) is None:
            return None
        best = optimum_of(smaller.process)
        state = smaller.state
        # Each state takes a pair that is the image of the one that its merged state chose.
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
        """Mirrored actions nearly tie in many states, which makes policy iteration slow."""
        layout = self._process.layout
        if len(layout) <= _WORTH_MERGING or has_earlier_policy(layout.start):
            return False
        return self.optimum is not None

    def watch(self, value: PolicyValue) -> None:
        """Give up on a chain that stays long away from its anchor, if a symmetry may be why."""
        if value.chain.system.longest_run > _LONG_RUN and self.optimum:
            raise Singular


def _round_limit(process: Process) -> Watch:
    """A watch that allows some seconds' worth of rounds, or more under --max-exact-work."""
    allowed = max(_STATES_IN_ALL_ROUNDS / len(process.layout), _FEWEST_ROUNDS)
    allowed *= max(current_limits().max_exact_work / 1e9, 1)
    rounds = count()

    def watch(value: PolicyValue) -> None:
        if next(rounds) > allowed:
            raise Singular

    return watch


def _digits(process: Process) -> Iterator[int]:
    """The numbers of digits to try, doubling up to a limit beyond which more cannot help.

    No policy takes longer to end than if it needed each state's least likely move in a row. The
    limit is twice the digits of that time, and 1000 more.
    """
    matrix = process.layout.matrix
    chances = np.where(matrix.data > 0, matrix.data, 1)
    least = np.minimum.reduceat(chances, matrix.indptr[process.layout.first])
    log_leak = np.log10(process.leak[process.leak > 0]).min(initial=0)
    most = 1000 - 2 * (np.log10(least).sum() + log_leak)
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
        # The model's numbers were floats, so they keep the rounding of floats in any arithmetic.
        arithmetic = Arithmetic(Decimal(1), Decimal(EPSILON), precision)
        yield process.converted(context.create_decimal_from_float, arithmetic)


def _exactly(process: Process) -> Optimum:
    """Policy iteration in fractions, started from the policy that floats find, to save rounds."""
    require_eliminable(len(process.layout), process.layout.matrix.nnz)
    policy = process.layout.first
    if process.layout.has_choice:
        floats = process.converted(float, FLOATS)
        try:
            policy = optimum_of(floats).policy
        except (Singular, TooMuchWork):
            if process.component is None:
                policy = first_policy(floats)[0]
    value = optimise(process, Chain(process, solvable(process, policy, policy)))
    gaps = value.excess.amount
    zeros = process.zeros(len(policy))
    return Optimum(
        value.coarse, zeros, first_tied_policy(value, gaps == 0), value.gain, zeros, gaps
    )
