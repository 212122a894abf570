"""The thorough cases, which show overflows, clamps, pruning, extrapolation and caches.

Each is small enough for a memoised recursion in plain Python. Probabilities near 0 and 1 are powers
of two, so that a solver which works out `1 - p` loses nothing by it.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.offloading.scenario import State
from mdpbuild.offloading.settings import load_scenario
from mdpbuild.sources import to_problem
from mdpvalidate.offloading.cases import SIZE, grid
from mdpvalidate.questions import Questions

SIZES = range(1, 7)

_BASE = {"p_a": Fraction("0.55"), "mu": Fraction("0.4"), "C_o": Fraction("1.5"), "C_p": Fraction(4)}
_WEIGHTS = (11, 23, 7, 19, 5, 14)
"""p_1 to p_6 in hundredths. p_0 takes the rest."""
_RARE = Fraction(1, 2**30)
_LONGEST = {1: 600, 2: 520, 3: 300, 4: 130, 5: 20, 6: 9}  # The longest horizon for each N.
_SMALL_STEP = Fraction(1, 10**4)
_TINY_STEP = Fraction(1, 10**7)


def every_size() -> list[Questions]:
    """The cases for a function: every kind at the standard N, and the cheap kinds at others."""
    others = [size for size in SIZES if size != SIZE]
    cases = [_plain(size) for size in (SIZE, *others)]
    cases += [*_demanding(SIZE), *_extreme(SIZE), *_neighbouring(SIZE, _SMALL_STEP, _TINY_STEP)]
    cases += [case for size in others for case in _demanding(size)]
    return [*cases, *_extreme(2), *_neighbouring(2, _SMALL_STEP)]


def for_tables(size: int) -> list[Questions]:
    """Every kind at one N. The tiny steps are left out, as a program may print five digits."""
    if size not in SIZES:
        raise InputError(f"the thorough cases have N from {SIZES[0]} to {SIZES[-1]}, not {size}")
    return [_plain(size), *_demanding(size), *_extreme(size), *_neighbouring(size, _SMALL_STEP)]


def _arrivals(size: int) -> list[Fraction]:
    chances = [Fraction(weight, 100) for weight in _WEIGHTS[:size]]
    return [1 - sum(chances, Fraction(0)), *chances]


def _case(
    kind: str, size: int, states: Sequence[State], horizons: Sequence[int], **changes: Any
) -> Questions:
    settings = {**_BASE, "N": size, "T": max(horizons), "p": _arrivals(size), **changes}
    questions = grid(to_problem(load_scenario(settings)), states, sorted(set(horizons)))
    return replace(questions, kind=kind, scope="" if size == SIZE else f"N={size}")


def _at(size: int, *counts: tuple[int, int]) -> State:
    """The state with so many tasks at each of some deadlines, of which -1 is the last."""
    state = [0] * size
    for deadline, tasks in counts:
        column = min(deadline, size) - 1 if deadline > 0 else deadline
        state[column] += tasks
    return tuple(state)


def _few(size: int) -> list[State]:
    singles = [_at(size, (deadline, 1)) for deadline in (1, 2, -1)]
    return [_at(size), *singles, _at(size, (2, 1), (-1, 2)), _at(size, (1, 2), (3, 1))]


def _plain(size: int) -> Questions:
    binary = [state for state in itertools.product(range(2), repeat=size) if sum(state) <= 2]
    crowded = [(1,) * size, _at(size, (-1, 3)), _at(size, (1, 3), (2, 2), (-1, 1))]
    return _case(f"N={size}", size, [*binary, *crowded, *_few(size)], [1, 2, 3, size, size + 2])


def _demanding(size: int) -> Iterator[Questions]:
    """Many tasks, and long horizons.

    Tasks with late deadlines multiply the states, so they are few.
    """
    most = {1: 520, 2: 300, SIZE: 260}.get(size, 70)
    due = [_at(size, (1, tasks)) for tasks in (17, most // 2, most)]
    yield _case("many tasks", size, due, [1, 2], p_a=Fraction("0.35"))
    if size > 1:
        second, last = {2: (260, 130), 3: (70, 35), SIZE: (34, 18)}.get(size, (11, 6))
        waiting = [_at(size, (2, second)), _at(size, (-1, last)), _at(size, (1, 20), (2, 11))]
        yield _case("many tasks", size, waiting, [1, min(size, SIZE)], p_a=Fraction("0.45"))
    longest = _LONGEST[size]
    horizons = [longest // 8 + 1, longest // 2 - 1, longest]
    slow = {"p_a": Fraction("0.15"), "mu": Fraction("0.65")}
    yield _case("long horizons", size, _few(size)[:4], horizons, **slow)


def _extreme(size: int) -> Iterator[Questions]:
    rare = Fraction(1, 2**40)
    kinds: dict[str, list[dict[str, Any]]] = {
        "large costs": [{"C_o": 3 * 10**9, "C_p": 8 * 10**9}, {"C_o": 2e40, "C_p": 7e40}],
        "tiny costs": [{"C_o": 2e-12, "C_p": 7e-12}],
        "costs far apart or close": [{"C_p": 10**9}, {"C_p": "1.5001"}],
        "tiny probabilities": [
            {"p": [1 - size * rare, *[rare] * size], "C_p": 10**9},
            {"p_a": 1 - _RARE, "C_p": 10**9},
            {"mu": 1 - _RARE, "p_a": Fraction("0.05"), "C_p": 10**6},
            {"p_a": Fraction(1, 10**7), "mu": Fraction(2, 10**7)},
        ],
    }
    for kind, variants in kinds.items():
        for changes in variants:
            yield _case(kind, size, _few(size), [1, 2, 4], **changes)


def _neighbouring(size: int, *steps: Fraction) -> Iterator[Questions]:
    """One scenario, and then others that differ from it in one number, by much or by a `step`."""
    yield _case("neighbouring scenarios", size, _few(size), [1, 2, 4])
    for step in (Fraction(1, 10), *steps):
        variants: list[dict[str, Any]] = [{key: value + step} for key, value in _BASE.items()]
        # Move probability between the first two and the last two entries. At N = 1 they coincide.
        for source, target in dict.fromkeys([(0, 1), (size - 1, size)]):
            chances = _arrivals(size)
            chances[source] -= step / 2
            chances[target] += step / 2
            variants.append({"p": chances})
        for changes in variants:
            yield _case("neighbouring scenarios", size, _few(size), [1, 2, 4], **changes)
