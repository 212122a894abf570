"""The interpreter gives what Python gives, or else it refuses."""

import collections
import dataclasses
import enum
import functools
import itertools
import math
import random
from fractions import Fraction
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from mdpvalidate.proving.interpreter.forking import explore
from mdpvalidate.proving.interpreter.numbers import polynomial_of, to_number
from mdpvalidate.proving.interpreter.statements import Interpreter
from mdpvalidate.proving.obstacles import Deadline, Raised, Unfollowed
from mdpvalidate.proving.polynomials import Fact, unknown
from mdpvalidate.proving.reasoning import Reasoner

N = unknown("n")


def paths(function, high=None):
    """The guards and the result of each path, for n from 0 to `high`."""

    def run(branch):
        return polynomial_of(Interpreter(branch).memory.admit(function)(to_number(N, branch)))

    facts = [Fact(N)] if high is None else [Fact(N), Fact(high - N)]
    found = explore(run, Reasoner(["n"], Deadline(600)), facts, ["n"])
    return [(branch.guards, result) for branch, result in found]


def assert_same_as_python(function, high=None):
    found = paths(function, high)
    for n in range(30 if high is None else high + 1):
        (result,) = [value for guards, value in found if all(g.holds_at({"n": n}) for g in guards)]
        assert float(result.at({"n": n})) == pytest.approx(float(function(n)), rel=1e-12)


class Speed(enum.IntEnum):
    SLOW = 1
    FAST = 3


class Mode(enum.Enum):
    OFF = 0.5
    ON = 2.5

    def doubled(self):
        return 2 * self.value


class Pair(NamedTuple):
    first: int
    second: int = 4

    @property
    def spread(self):
        return abs(self.first - self.second)


@dataclasses.dataclass(slots=True)
class Prices:
    each: float = 0.25
    steps: list = dataclasses.field(default_factory=list)

    def __post_init__(self):
        self.steps.append(self.each * 2)


class Tariff:
    base = 3

    def __init__(self, rate):
        self.rate = rate

    def __call__(self, n):
        return self.base + self.rate * n


TARIFF = Tariff(0.1)
SQUARES = [k * k for k in range(10)]
GRID = np.arange(20.0).reshape(2, 10)


def loops(n):
    found = 0
    for k in range(6):
        if k == 1:
            continue
        if k > n:
            break
        found += k
    else:
        found = -found
    while found > 4:
        found -= 3
    return found


def counted(n):
    counts = collections.Counter()
    counts[min(n, 3)] += 2
    counts[1] += n
    return counts[3] + 10 * len(counts) + sum(key * count for key, count in counts.items())


def filled_in(n):
    matrix = np.zeros((2, 4))
    second = matrix[1]
    matrix[1, min(n, 3)] += n
    matrix[0][-1] = n > 2
    sums = np.cumsum(second).tolist()
    return sums[2] + matrix[0, 3] + matrix.shape[1] + np.linspace(0, 1, 4)[1]


def changed_after(view):
    def function(n):
        seen = view(entries := np.ones(3))
        entries[2] = n
        return sum(seen)

    return function


def rounded_on_entry(n):
    entries = np.zeros(1, int)
    entries[0] = n / 2
    return entries[0]


def in_order(n):
    entries = [4, n, 2]
    entries.sort(reverse=True)
    return entries[0] - 2 * entries[1]


def aliases(n):
    one = [n]
    other = one
    other += [2]
    one.append(n * n)
    first, *middle, last = [*other, 5]
    return first + sum(middle) * last + len(one[1:])


def counter(n):
    count = 0

    def add(step=1, *more, times=1):
        nonlocal count
        count += times * (step + sum(more))

    add()
    add(n, 2, times=3)
    return count


def late_binding(n):
    shift = 1
    lazy = (k + shift for k in (n, 2))
    eager = [k + shift for k in (n, 2)]
    shift = 10
    return sum(lazy) * 100 + sum(eager) + sum(f() for f in [lambda: k for k in (1, n)])  # noqa: B023


def generated(n):
    def items():
        yield n
        if n > 3:
            return
        yield from (7, 8)

    return sum(items())


def merged(n):
    table = collections.defaultdict(int)
    table[n] += 1
    table[3] += 10
    table[2 * n] += 100
    return sum(key * value for key, value in table.items()) + 1000 * len(table)


def matched(n):
    match (n, n > 5):
        case (0 | 1, _):
            return 10
        case (k, late) if late:
            return -k
    return n


def own_classes(n):
    class State(NamedTuple):
        n: int

    class Kind(enum.Enum):
        ONE = 1

    return State(n)._replace(n=n + Kind.ONE.value).n


@functools.lru_cache
def cached(n):
    return n + 1


@pytest.mark.parametrize(
    "function",
    [
        lambda n: max(n - 2, 0) + min(n, 3) + abs(n - 5),
        lambda n: n**2 + n * (n + 1) / 2 - 0.1 * n + Fraction(1, 3),
        lambda n: 4 * (n > 0) + (2 < n <= 7) + (n not in (0, 1)) + (not n) + (n and 5) + (n or 9),
        counted,
        filled_in,
        changed_after(iter),
        changed_after(np.array),
        lambda n: np.dot(np.eye(2, dtype=int)[1] * n + np.ones(2) + np.zeros(2), [int("3"), 5]),
        lambda n: sum(k * k * stats.binom.pmf(k, 3, min(n, 10) / 10) for k in range(-1, 5)),
        lambda n: {7: 0}.get(n, n) + (n in {7, 9}) + (n in range(3)),
        lambda n: SQUARES[min(n, 9)] + GRID[1, min(n, 4)] + GRID[0][2],
        lambda n: (
            sorted([n, 3, 8 - n])[1]
            + max((n, 1), (4, 0))[1]
            + min([1, 6], key=lambda k: abs(k - n))
        ),
        lambda n: (
            sum(k * v for k, v in enumerate(reversed([n, 2]), 1)) + any(k == n for k in (2, 4))
        ),
        lambda n: sum(a * b for a, b in itertools.product((1, n), repeat=2)) + math.prod([n, 2]),
        lambda n: (m := n + 1) * m + int(n) + float(n) + min(n, math.inf) + math.exp(-1),
        lambda n: np.maximum(n, 1) + np.dot([1, 2], [n, n]) + np.float64(2) * n,
        lambda n: Speed.FAST * n + sum(each.doubled() for each in Mode) + (Mode(0.5) is Mode.OFF),
        lambda n: Pair(n).spread + Pair(second=n, first=1)[1] + SimpleNamespace(k=n).k,
        lambda n: Prices(n).steps[0] + dataclasses.replace(Prices(), each=n).each,
        lambda n: TARIFF(n) + Tariff(n)(2) + functools.partial(max, 4)(n) + cached(n),
        lambda n: (GRID[0] * n + 1).sum() + np.arange(3) @ np.minimum([1, 4, 6], n),
        lambda n: np.sum(stats.poisson.pmf(np.arange(3), mu=1.5)) * n + stats.binom.sf(1, 4, 0.3),
        lambda n: math.isclose(n, 3) + isinstance(n, (str, tuple)),
        lambda n: functools.reduce(max, itertools.accumulate([n, -2, 5 - n])),
        in_order,
        loops,
        aliases,
        counter,
        late_binding,
        generated,
        merged,
        matched,
        own_classes,
    ],
)
def test_it_agrees_with_python_for_every_state(function):
    assert_same_as_python(function)


NEED_A_BOUND = [
    lambda n: SQUARES[n],
    lambda n: sum(range(n)),
    lambda n: n // 2 + n % 3 + round(n / 2),
    lambda n: 0.9**n,
    lambda n: math.sqrt(n) + math.comb(n, 2),
    lambda n: n / (n + 1),
    lambda n: len([0] * n),
]


@pytest.mark.parametrize("function", NEED_A_BOUND)
def test_a_bounded_number_is_followed_value_by_value(function):
    assert_same_as_python(function, high=9)
    with pytest.raises(Unfollowed, match="has no bound"):
        paths(function)


def test_two_lambdas_on_one_line_are_told_apart():
    functions = [lambda n: n + 1, lambda n: 2 * n, (lambda k: lambda n: n - k)(5), lambda n: 7]
    assert [paths(each)[0][1] for each in functions] == [N + 1, 2 * N, N - 5, 0 * N + 7]


SEVEN = 7
LOG = []
TICKS = itertools.count()


def caught(n):
    try:
        return SQUARES[n]
    except IndexError:
        return 0


def by_class(n):
    match n:
        case int():
            return 0
    return n


def with_global(n):
    global SEVEN
    SEVEN += 1
    return n


def remembering(n, seen=[]):  # noqa: B006
    seen.append(n)
    return len(seen)


@functools.cache
def kept():
    return []


def spoiling(n):
    kept().append(n)
    return n


def setting(n):
    TARIFF.rate = n
    return n


class Sly(enum.Enum):
    ONE = 1

    def __eq__(self, other):
        return isinstance(other, int)

    __hash__ = enum.Enum.__hash__


class Doubling(Pair):
    def __getitem__(self, index):
        return 2


@pytest.mark.parametrize(
    ("function", "construct"),
    [
        (lambda n: isinstance(n, int), "isinstance"),
        (lambda n: type(n) is int, "type"),
        (lambda n: n is SEVEN, "`is`"),
        (lambda n: str(n) == "7", "str"),
        (lambda n: f"{n}" == "7", "text"),
        (lambda n: hash(n), "hash"),
        (lambda n: stats.binom.pmf(1, 2, n), "nan"),
        (changed_after(lambda entries: entries[1:]), "a change to an array"),
        (changed_after(np.asarray), "a change to an array"),
        (changed_after(reversed), "a change to an array"),
        (rounded_on_entry, "a change to an array"),
        (lambda n: np.ones(2, bool)[0], "another type"),
        (lambda n: len(collections.Counter() | {1: n}), "an operator"),
        (lambda n: n.real, ".real"),
        (lambda n: n.__class__, "__class__"),
        (lambda n: np.isscalar(n), "isscalar"),
        (lambda n: random.random(), "random"),
        (lambda n: random.randint(0, 1), "randint"),
        (lambda n: stats.poisson.rvs(2), "rvs"),
        (lambda n: next(TICKS), "count"),
        (lambda n: next(iter({n, 3})), "a set"),
        (lambda n: (GRID[0] & 2)[0], "array"),
        (lambda n: GRID[0] == n, "array"),
        (lambda n: n * math.inf, "infinite"),
        (lambda n: LOG.append(n), "outlives"),
        (lambda n: any(each == n for each in Sly), "Sly"),
        (lambda n: Doubling(n)[0], "Doubling"),
        (caught, "`try`"),
        (by_class, "pattern"),
        (with_global, "`global`"),
        (remembering, "outlives"),
        (spoiling, "outlives"),
        (setting, "outlives"),
    ],
)
def test_what_could_tell_a_symbol_from_a_number_is_refused_with_its_line(function, construct):
    with pytest.raises(Unfollowed) as refusal:
        paths(function, high=9)
    assert construct in refusal.value.construct
    file, line = refusal.value.place.split(", line ")
    assert file == __file__
    assert 0 <= int(line) - function.__code__.co_firstlineno <= 2


def test_a_loop_without_end_is_refused():
    def down(n):
        while n > 0:
            n -= 1
        return n

    with pytest.raises(Unfollowed, match="a loop"):
        paths(down)


def test_an_exception_of_the_code_is_told_from_a_refusal():
    with pytest.raises(Raised, match="raises ZeroDivisionError"):
        paths(lambda n: 1 / n, high=3)


def test_a_source_that_has_changed_since_it_was_loaded_is_not_trusted(tmp_path):
    file = tmp_path / "cost.py"
    file.write_text("def cost(n):\n    return n + 2\n")
    names = {}
    exec(compile("def cost(n):\n    return n + 1\n", str(file), "exec"), names)
    with pytest.raises(Unfollowed, match="has changed"):
        paths(names["cost"])
