"""Boxes, growing, depths and rates, in every command."""

import functools
import math
from fractions import Fraction

import pytest
from pytest import approx

import classics
import mdpbuild
from mdpbuild import InputError, LimitError, Model, Outcome, build, solve
from mdpvalidate import check, check_structure, record, regress
from reports import by_name, failed

CLASSICS = classics.__file__
SMALL = ["--max-states", "3000"]


@functools.cache
def walk_value(x, stages, drift=0.5, fee=1):
    if not stages:
        return 0
    free = sum(
        p * walk_value(x + d, stages - 1, drift, fee) for p, d in [(drift, 1), (1 - drift, -1)]
    )
    return abs(x) + min(free, fee + walk_value(x - (x > 0) + (x < 0), stages - 1, drift, fee))


def walk_of_events():
    def decide(x):
        yield Outcome(x + 1, 0.5, abs(x[:, 0]), action="free")
        yield Outcome(x - 1, 0.5, abs(x[:, 0]), action="free")
        yield Outcome(x - (x > 0) + (x < 0), 1, abs(x[:, 0]) + 1, action="pull")

    return Model(start=0, decision=decide, variables=["x"])


@pytest.fixture(autouse=True)
def few_states():
    with mdpbuild.use_limits(max_states=3000):
        yield


@pytest.mark.parametrize(("high", "average"), [(50, 8.76233935339), (100, 8.99758551112)])
def test_a_box_cuts_the_queue(high, average):
    assert solve(build(classics.mm1(), within={"n": (0, high)})).average() == approx(
        average, abs=1e-10
    )


def test_the_wider_figure_is_shown_only_beside_the_truncated_models_own(run):
    line = ["mdpbuild solve", f"{CLASSICS}:mm1", "--within", "n=0:50"]
    done = run(*line, "--as-cut", "--json")
    (result,) = done.json["results"]
    assert (result["average"], result["wider"]) == approx((8.76233935339, 8.99758551112))
    (result,) = run(*line, "--json").json["results"]
    assert result["average"] == approx(9, rel=1e-11)
    assert "wider" not in result
    done = run(*line)
    assert not done.err
    assert "That is evidence" in done.out
    assert "digits on the box n=0:" in done.out


@pytest.mark.slow
def test_growing(run):
    (result,) = run("mdpbuild solve", f"{CLASSICS}:mm1", "--grow", "--json").json["results"]
    assert result["average"] == approx(9, rel=1e-6)
    (result,) = run(
        "mdpbuild solve", f"{CLASSICS}:speeds", *["--grow", "--state", "40", "--json"]
    ).json["results"]
    assert result["average"] == approx(2762 / 633, rel=1e-6)
    run("mdpbuild solve", f"{CLASSICS}:mm1", *["--grow", "--set", "load=1.2"], *SMALL).refused(
        "does not converge"
    )


@pytest.mark.parametrize(
    ("within", "cause"),
    [
        ({"m": (0, 5)}, "no variable 'm'"),
        ({"n": (5, 0)}, "low to high"),
        ({"n": (1, 5)}, "outside the box"),
        ({"n": 5}, "two ends"),
    ],
)
def test_a_bad_box(within, cause):
    with pytest.raises(InputError, match=cause):
        build(classics.mm1(), within=within)


@pytest.mark.parametrize("model", [classics.walk(), walk_of_events()])
def test_a_depth_is_exact_and_refuses_to_see_further(model):
    solution = solve(build(model, depth=8))
    assert (solution.value(), solution.value(3, 5)) == approx((walk_value(0, 8), walk_value(3, 5)))
    assert solve(build(model, within={"x": (-8, 8)}), 8).value() == approx(walk_value(0, 8))
    for question in (lambda: solution.value(3, 6), solution.values, lambda: solve(solution.mdp, 9)):
        with pytest.raises(InputError, match="needs states that were not built"):
            question()


def test_commands_fall_back_on_a_depth(run):
    report = run(
        "mdpbuild solve", f"{CLASSICS}:walk", *["--horizon", "30", "--state", "4", "--json"], *SMALL
    ).json
    assert report["truncation"] == "depth" and report["results"][0]["value"] == approx(
        walk_value(4, 30)
    )
    report = run("mdpbuild solve --json --horizon inf", f"{CLASSICS}:walk", *SMALL).json
    assert report["truncation"] == "within"
    assert report["results"][0]["average"] == approx((walk_value(0, 62) - walk_value(0, 60)) / 2)


def test_checking_to_a_depth(tmp_path):
    def right(p, x, horizon):
        return walk_value(x, horizon)

    assert check(classics.walk, horizon=6) and check(classics.walk, right, horizon=6)
    report = check(classics.walk, lambda p, x, t: walk_value(x, t + 1), horizon=6)
    assert report.diagnosis == ["horizon one too long"]
    table = tmp_path / "t.csv"
    table.write_text(
        "x,horizon,value\n" + "".join(f"{x},6,{walk_value(x, 6)}\n" for x in (0, 5, 40))
    )
    report = check(classics.walk, table, horizon=6)
    assert report.passed and by_name(report)["values"].cases == 3
    record(classics.walk, tmp_path / "g.json", horizon=6)
    assert regress(tmp_path / "g.json", right) and regress(tmp_path / "g.json", model=classics.walk)


def true_queue(p, n, horizon):
    """M/M/1 has h(n) = n (n + 1) / (2 (1 - load))."""
    return n * (n + 1) / (2 * (1 - p.load)), "serve", p.load / (1 - p.load)


@pytest.mark.slow
def test_a_candidate_is_judged_on_a_wider_box(tmp_path):
    box = {"within": {"n": (0, 10)}}
    report = check(classics.mm1, true_queue, **box)
    assert report.passed and report.state_count == 11 and "wider box" in str(report)
    assert failed(check(classics.mm1, true_queue, as_cut=True, **box)) == {"values", "average"}

    cut = solve(build(classics.mm1(), **box))

    def same_cut(p, horizon):
        return cut.relative_values(), cut.policy(), cut.average()

    assert check(classics.mm1, same_cut, as_cut=True, **box) and not check(
        classics.mm1, same_cut, **box
    )
    assert check(classics.mm1, **box)
    for as_cut, right, wrong in [(False, true_queue, same_cut), (True, same_cut, true_queue)]:
        record(classics.mm1, path := tmp_path / "g.json", as_cut=as_cut, **box)
        assert (
            regress(path, right) and regress(path, model=classics.mm1) and not regress(path, wrong)
        )


def test_a_finite_horizon_is_judged_on_a_wider_box():
    options = {"horizon": 12, "within": {"x": (-2, 2)}, "parameters": {"fee": 9}}
    assert check(classics.walk, lambda p, x, t: walk_value(x, t, fee=9), **options)
    report = check(classics.walk, lambda p, x, t: walk_value(x, t), **options)
    assert report.diagnosis == ["parameter fee ignored"]


def test_limits_that_stop_the_widening_are_told(tmp_path):
    box = {"within": {"n": (0, 10)}}
    with mdpbuild.use_limits(max_states=450):
        report = check(classics.mm1, true_queue, **box)
        assert report.verdict == "inconclusive" and "have not converged" in report.reason
        assert check(classics.mm1, true_queue, rtol=1e-4, **box)
        assert not check(classics.mm1, lambda p, n, t: 1.001 * true_queue(p, n, t)[0], **box)
        with pytest.raises(LimitError, match="does not converge"):
            record(classics.mm1, tmp_path / "g.json", **box)
    with pytest.raises(LimitError, match="does not converge"):
        check(classics.mm1, true_queue, parameters={"load": 1.2}, **box)


def test_rates_under_a_discount():
    """A state is left at rate 3, paying 2 a unit of time and 5 on leaving: (2 + 15) / (3 + 1/2)."""
    model = Model.from_rates(
        0,
        lambda s: ["on"],
        lambda s, a: [(3, 1, 5)],
        lambda s, a: 2,
        Fraction(1, 2),
        absorbing=bool,
    )
    assert solve(build(model), solver="exact").value() == Fraction(34, 7) and check(model)
    for options in ({"horizon": 5}, {"discount": 0.9}):
        with pytest.raises(InputError, match="continuous time"):
            solve(build(model), **options)


def test_rates_with_named_counts():
    def rates(n, action):
        return [(1, 1, {"lost": n}), (2, 0, 0)]

    model = Model.from_rates(0, lambda s: ["on"], rates, lambda n, a: 3 * n, weights={"lost": 6})
    assert solve(build(model), solver="exact").average() == 3


@pytest.mark.parametrize("rate", [-1, math.nan, math.inf, "fast"])
def test_a_bad_rate(rate):
    with pytest.raises(InputError, match=r"state 0, action on: .*rate"):
        build(Model.from_rates(0, lambda s: ["on"], lambda s, a: [(rate, 0, 0)]))


@pytest.mark.parametrize("rates", [(2, 3), (0.2, 0.3)])
def test_rates_given_as_probabilities(rates):
    model = Model.from_functions(0, lambda s: ["on"], lambda s, a: [(r, 0, 1) for r in rates])
    with pytest.raises(InputError, match=r"Model\.from_rates"):
        build(model)


def far_prize(at=200):
    """Walking costs 1 a step, and 1000 is paid out on arrival. Stopping is free."""

    def outcomes(n, action):
        return (
            [(1, "over", 0)]
            if action == "stop"
            else [(1, n + 1, 1)]
            if n < at
            else [(1, "over", -1000)]
        )

    return Model.from_functions(
        0,
        lambda n: ["stop", "walk"],
        outcomes,
        absorbing=lambda n: n == "over",
        variables=["n"],
        horizon=math.inf,
    )


def test_a_small_box_that_seems_settled_is_widened_further():
    box = {"within": {"n": (0, 5)}}
    assert not check(far_prize, lambda p, n, t: 0, **box)
    assert check(far_prize, lambda p, n, t: 0 if n == "over" else -800 - n, **box)


def test_a_process_that_drifts_away_does_not_converge(run):
    with pytest.raises(LimitError, match="does not converge"):
        check(classics.ruin, lambda p, n, t: float(n > 0), within={"n": (0, 5)})
    assert check(
        classics.ruin, lambda p, n, t: float(n > 0), within={"n": (0, 5)}, parameters={"up": 0.4}
    )
    done = run("mdpbuild solve", f"{CLASSICS}:ruin", "--within", "n=0:10", *SMALL)
    done.refused("depends on what happens at the boundary", "--as-cut")
    run("mdpbuild solve", f"{CLASSICS}:ruin", "--grow", *SMALL).refused("does not converge")


def test_growing_settles_the_relative_values_too(run):
    done = run(
        "mdpbuild solve",
        f"{CLASSICS}:mm1",
        *["--grow", "--set", "load=0.5", "--state", "60", "--json"],
    )
    assert done.json["results"][0]["relative_value"] == approx(60 * 61, rel=1e-6)


def test_a_claim_is_not_misled_by_a_wider_box_that_is_still_narrow():
    claim, box = "value convex in n", {"n": (0, 6)}
    assert check_structure(classics.mm1, claim, within=box, as_cut=True).passed is False
    assert check_structure(classics.mm1, claim, within=box, parameters={"load": 0.97})


def test_the_policy_is_not_that_of_the_truncation(run):
    line = ["mdpbuild solve --within n=0:10 --show-policy --json", f"{CLASSICS}:speeds"]
    assert run(*line).json["policy"] == ["n: 0 1, 1-3 3, 4-10 5"]
    assert run(*line, "--as-cut").json["policy"] == ["n: 0 1, 1-3 3, 4-9 5, 10 3"]


def test_the_variable_that_a_box_leaves_out_is_named():
    model = Model.from_functions(
        (0, 0), lambda s: ["on"], lambda s, a: [(1, (s[0] + 1, s[1] + 1), 1)], variables=["a", "b"]
    )
    with pytest.raises(LimitError, match="does not limit b"):
        check(model, within={"a": (0, 5)}, horizon=math.inf)


def test_evaluate_refuses_a_drifting_process_as_solve_does(run):
    ruin = ["mdpbuild evaluate", f"{CLASSICS}:ruin", "--policy", "random", *SMALL]
    run(*ruin, "--within", "n=0:10").refused("depends on what happens at the boundary")
    run(*ruin, "--grow", "--set", "up=0.51").refused("does not converge")


def test_a_wider_box_is_shown_as_far_as_it_has_states(run):
    done = run("mdpbuild solve --as-cut --set oldest=999 --within age=1:40", f"{CLASSICS}:age")
    assert '"wider" is for age=1:79.' in done.out
