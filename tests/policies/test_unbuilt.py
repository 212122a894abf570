"""`evaluate --simulate --no-build`."""

import math

import pytest
from pytest import approx

import classics
import worn
from mdpbuild import InputError, Model, evaluate
from places import EXAMPLES


def late(p, wear, horizon):
    return {0: 0.5, 1: 0.5} if wear == 2 else int(wear > 2)


def discounted_queue():
    def rates(n, action):
        return [(1, min(n + 1, 5), {"lost": n == 5}), (2 * (n > 0), n - 1, 0)]

    return Model.from_rates(0, lambda n: ["go"], rates, lambda n, a: n, 0.5, weights={"lost": 3})


@pytest.mark.parametrize(
    ("source", "policy", "options"),
    [
        (worn.make, late, {"horizon": 12}),
        (worn.make, "random", {"horizon": math.inf, "discount": 0.5, "state": 4}),
        (worn.make, {w: int(w > 3) for w in range(10)}, {"horizon": 9}),
        (classics.ruin, "random", {"horizon": 9, "goal": "absorbing", "probability": True}),
        (discounted_queue, "always:go", {}),
        ("fig4", "always:0", {"horizon": 5}),
    ],
)
def test_the_interval_holds_the_exact_figure(source, policy, options):
    exact = evaluate(source, policy, **options)
    result = evaluate(source, policy, simulate=400, build=False, **options)
    assert (result.value, result.average, result.gap) == (None, None, None)
    assert result.simulation.low < exact.value < result.simulation.high < 1.6 * exact.value


def test_policies_share_their_random_numbers(run, tmp_path):
    (tmp_path / "p.py").write_text("a = {w: int(w > 4) for w in range(10)}\nb = {**a, 4: 1}")
    line = f"mdpbuild evaluate {worn.__file__}:make --horizon 20 --json --policy p.py:a p.py:b"
    first, second = (each["value"] for each in run(line).json["results"])
    found = run(line, "--simulate", 500, "--no-build").json["results"][1]["simulation"]
    apart = found["difference"]
    assert apart["low"] < second - first < apart["high"] < 0
    assert apart["high"] - apart["low"] < (found["high"] - found["low"]) / 1.5


def test_forty_jobs():
    source = f"{EXAMPLES}/jobs.py"
    result = evaluate(f"{source}:make", f"{source}:by_index", horizon=40, simulate=2, build=False)
    assert result.simulation.mean == approx(6377531 / 2310)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"policy": "optimal"}, "needs the built model"),
        ({"simulate": None}, "--simulate"),
        ({"horizon": math.inf, "discount": 1}, "needs an end"),
        ({"within": {"w": (0, 3)}}, "--within"),
        ({"policy": "always:7"}, "state 0: it gave '7'"),
        ({"policy": lambda p, w, t: {0: 0.4}}, "sum to 0.4"),
    ],
)
def test_refusals(options, phrase):
    with pytest.raises(InputError, match=phrase):
        evaluate(
            worn.make, **{"policy": "random", "horizon": 3, "simulate": 5, **options}, build=False
        )


def test_amounts_that_outgrow_the_discount():
    def make(horizon):
        outcomes = lambda n, a: [(1, n + 1, 2.0**n)]  # noqa: E731
        return Model.from_functions(0, lambda n: ["go"], outcomes, discount=0.49, horizon=horizon)

    found = evaluate(make(100), "always:go", simulate=2, build=False)
    assert found.simulation.mean == pytest.approx(50 * (1 - 0.98**100))
    with pytest.raises(InputError, match="grown too much"):
        evaluate(make(math.inf), "always:go", simulate=2, build=False)
