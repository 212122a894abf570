"""`--range` and `--assume` on `check` and `structure`."""

import math
import shlex
import sys
import time
from html import unescape
from xml.etree import ElementTree

import pytest

import mdpbuild
import mdpvalidate
import searched
from mdpbuild import InputError
from mdpbuild.errors import LimitError
from mdpbuild.problems.ranges import to_region
from mdpvalidate import check, check_structure
from mdpvalidate.api.structure import search_structure
from mdpvalidate.ranges.plan import Plan
from mdpvalidate.structure import batches
from mdpvalidate.testing import case_tests, structure_tests
from reports import by_name, example, failed
from searched import machine

FILE = searched.__file__
MACHINE = f"{FILE}:machine"
RANGES = {"price": (0, None), "risk": (0, 1)}
FLAGS = ["--range", "price=0:", "--range", "risk=0:1"]
HOLDS = "value increasing in wear"
FAILS = "value convex in wear"
PAPER = {"p_a": (0, 1), "mu": (0, 1), "C_o": (0, None), "C_p": (0, None), "p": "probabilities"}


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_theorem_1_fails_under_a_local_cost(seed):
    ranges = {**PAPER, "local_cost": (0, None)}
    report = check_structure(
        "fig4", "theorem1", ranges=ranges, assume="C_p > C_o > 0", horizon=3, seed=seed
    )
    scenario = example(report, "theorem1").scenario
    assert scenario.local_cost >= scenario.C_o
    assert report.search.failure("theorem1").confirmed is True


def test_the_papers_claims_survive_without_a_local_cost():
    report = check("fig4", ranges={**PAPER, "T": (1, 6), "batch": (1, 2, 1)}, random=60)
    assert report.passed
    assert [each.status for each in report.checks] == ["pass"] * 11
    # The lean solver refuses a scenario unless C_p > C_o > 0.
    assert report.search.points + report.search.refused == 60
    assert all(each.C_p > each.C_o > 0 for each in report.scenarios)


def test_check_confirms_a_claim_of_the_paper(run):
    done = run("mdpvalidate check fig4 --horizon 2 --range local_cost=0:1 --random 4 --json")
    (failure,) = done.json["search"]["failures"]
    assert failure["check"] == "lemma2"
    assert failure["confirmed"] is True
    assert "FAILED: lemma2" in run(*shlex.split(failure["command"])).out


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 6])
def test_an_arm_without_indices_is_found(seed):
    report = check(
        searched.arm, searched.indices, index=1, ranges=searched.ARM_RANGES, random=3000, seed=seed
    )
    assert "has no indices" in example(report, "index").note
    assert not searched.is_indexable(example(report, "index").scenario)
    assert searched.is_indexable(mdpbuild.Problem(searched.arm).parameters)


@pytest.mark.parametrize("seed", range(3))
def test_a_solver_that_slips_only_at_a_probability_of_one(seed, undiagnosed):
    report = check(machine, searched.slips_at_one, ranges=RANGES, seed=seed)
    assert failed(report) == {"values", "decisions"}
    assert report.search.points < 500
    assert report.search.failure("values").setting == {"price": "1", "risk": "1"}
    assert example(report).scenario.risk == 1
    assert report.search.failure("values").confirmed is None


def test_a_pass_says_on_how_many_points():
    report = check(machine, searched.right, ranges=RANGES, random=30)
    assert report.passed
    assert len(set(report.scenarios)) == 30
    assert str(report).endswith(
        "PASSED: 3 checks at 30 parameter settings. This is numerical evidence, not a proof."
    )


def test_a_search_has_500_points_by_default():
    report = check_structure(
        searched.rent, lambda at, n: True, ranges={"amount": (0, 1)}, horizon=1
    )
    assert report.search.points == 500
    assert "PASSED: 1 claim at 500 parameter settings" in str(report)


def test_the_search_goes_on_until_every_claim_has_failed():
    both = check_structure(machine, [FAILS, HOLDS], ranges=RANGES, random=40)
    assert both.search.points == 40
    assert len(by_name(both)[HOLDS].points) == 40
    assert failed(both) == {FAILS}
    assert check_structure(machine, FAILS, ranges=RANGES, random=40).search.points < 10


def test_assumptions_hold_at_every_point_and_after_shrinking():
    assume = ["price >= 2.5", lambda p: 0.2 < p.risk < 0.45]
    report = check_structure(machine, [FAILS, HOLDS], ranges=RANGES, assume=assume, random=20)
    assert all(each.price >= 2.5 and 0.2 < each.risk < 0.45 for each in report.scenarios)
    assert report.search.failure(FAILS).setting == {"price": "3", "risk": "1/3"}


def test_refused_points_are_counted_and_left_out():
    """The family raises at a negative price, and a risk over 1 makes a negative probability."""
    ranges = {"price": (-1, 2, 1), "risk": (1, 2, 1)}
    for report in (
        check_structure(machine, HOLDS, ranges=ranges),
        check(machine, searched.right, ranges=ranges),
    ):
        assert report.passed
        assert (report.search.points, report.search.refused) == (3, 5)
        assert "Left out: 5 refused settings" in str(report)


@pytest.mark.parametrize(
    ("place", "error", "is_refusal"),
    [
        ("family", ValueError, True),
        ("family", AssertionError, True),
        ("family", ZeroDivisionError, True),
        ("family", KeyError, False),
        ("outcomes", IndexError, False),
        ("outcomes", ValueError, False),
    ],
)
def test_a_crash_is_no_refusal(place, error, is_refusal):
    def make(size=1):
        def fail_in(here):
            if here == place and size == 3:
                raise error("too large")

        def outcomes(wear, action):
            fail_in("outcomes")
            return [(1, min(wear + 1, 2), wear)]

        fail_in("family")
        return mdpbuild.Model.from_functions(
            0, lambda wear: [0], outcomes, variables=["wear"], horizon=2
        )

    report = check_structure(make, HOLDS, ranges={"size": (1, 4, 1)})
    assert report.verdict == ("passed" if is_refusal else "inconclusive")
    assert (report.search.points, report.search.refused) == (3, int(is_refusal))
    if not is_refusal:
        assert "size=3" in report.reason
        assert error.__name__ in report.reason


def test_a_point_that_cannot_be_judged_is_no_pass():
    def divides(at, wear):
        return at.value(wear) / at.parameters.price >= 0

    report = check_structure(machine, divides, ranges={"price": (0, 3, 1)})
    assert report.verdict == "inconclusive"
    assert report.checks[0].status == "inconclusive"
    assert (report.search.points, report.search.unsolved) == (3, 1)
    assert "At price=0" in report.reason


def test_an_undecided_point_is_named():
    """Where moving costs more than staying, the relative values are not unique."""

    def still(fee=1):
        def outcomes(n, action):
            return [(1, n, 1)] if action == "stay" else [(1, (n + 1) % 3, fee)]

        return mdpbuild.Model.from_functions(
            0, lambda n: ["stay", "move"], outcomes, variables=["n"], horizon=math.inf
        )

    report = check_structure(still, "value convex in n", ranges={"fee": (0, 2, 1)})
    assert report.verdict == "inconclusive"
    assert "such as fee=" in report.reason


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--range", "price=-9:-1", "--random", "9"], "a price cannot be negative"),
        (["--range", "price=3:1"], "above its high end"),
        (["--range", "price"], "KEY=LOW:HIGH"),
        (["--range", "price=0:9:1", "--assume", "price > 9"], "none of 10 settings"),
        (["--range", "price=0:1", "--assume", "price >"], "write a condition"),
        (["--assume", "price > 1"], "--range"),
        (["--range", "price=0:1", "--vary", "risk=0,1"], "does not go with --vary"),
        (["--range", "price=0:1", "--random", "1e9"], "past the limit"),
    ],
)
@pytest.mark.parametrize("command", ["check", "structure"])
def test_a_search_that_cannot_be_made(command, arguments, phrase, run):
    run(f"mdpvalidate {command}", MACHINE, *arguments).refused(phrase)


def test_a_mistake_in_the_claim_is_bad_input():
    with pytest.raises(InputError, match="no variable 'age'"):
        check_structure(machine, "value convex in age", ranges=RANGES)


def test_a_table_cannot_be_searched(saved):
    with pytest.raises(InputError, match="a table has only its rows"):
        check(machine, saved("wear,horizon,value\n0,1,0\n"), ranges=RANGES)


def test_what_fractions_contradict_is_no_counterexample():
    def adds_up(at, state):
        return at.value(state) == at.horizon * at.parameters.amount

    assert not check_structure(searched.rent, adds_up)  # In floats, ten tenths are not 1.
    report = check_structure(searched.rent, adds_up, ranges={"amount": (0, 1)}, random=25)
    assert report.passed
    assert report.search.points == 25


def test_a_false_alarm_does_not_hide_a_true_failure():
    def adds_up_early(at, state):
        amount = at.parameters.amount
        return at.value(state) == min(at.horizon, 9) * amount

    report = check_structure(searched.rent, adds_up_early, ranges={"amount": (0.1, 0.1)})
    assert report.search.failures[0].confirmed is True
    assert report.checks[0].counterexample.horizon == 10


def test_a_family_that_needs_floats_is_confirmed_on_them():
    def with_floats(price=6.0):
        return machine(float.fromhex(price.hex()))

    report = check_structure(with_floats, FAILS, ranges={"price": (0, 2)})
    assert report.search.failure(FAILS).confirmed is True


def test_an_endless_model_is_confirmed_only_at_a_finite_horizon():
    options = {"ranges": {"bend": (0, 9, 1)}, "within": {"n": (0, 5)}}
    finite = check_structure(searched.queue, "value convex in n", horizon=3, **options)
    assert finite.search.failures[0].setting == {"bend": "1"}
    assert finite.search.failures[0].confirmed is True
    endless = check_structure(searched.queue, "value convex in n", **options)
    assert endless.search.failures[0].confirmed is False
    assert "not confirmed in exact arithmetic: the values are the limit" in str(endless)


def test_a_model_past_the_exact_limit_is_not_confirmed():
    with mdpbuild.use_limits(max_exact_work=100):
        report = check_structure(MACHINE, FAILS, ranges=RANGES)
    failure = report.search.failure(FAILS)
    assert failure.confirmed is False
    assert "--max-exact-work 100" in failure.command


COMMANDS = {
    "claim": ["structure", "--claim", FAILS, "--where", "wear=1:", "--discount", "2/3"],
    "own claim": ["structure", "--claim", f"{FILE}:rises_slowly", "--range", "T=1:6"],
    "action": ["structure", "--claim", "action run optimal", "--assume", f"{FILE}:is_dear"],
    "solver": ["check", "--candidate", f"{FILE}:slips_at_one", "--rtol", "1e-6", "--state", "2"],
    "sample": ["check", "--candidate", f"{FILE}:slips_at_one", "--sample", "4"],
    "guarantee": ["check", "--candidate", f"{FILE}:never_mend", "--guarantee", "10%"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_reproduces_the_failure(name, run):
    command, *options = COMMANDS[name]
    options += ["--set", "weight=1", "--random", "40", *FLAGS]
    if name == "action":
        options += ["--horizon", "60"]
    report = run("mdpvalidate", command, MACHINE, *options, "--json").json
    failure = report["search"]["failures"][-1]
    words = shlex.split(failure["command"])
    assert "--range" not in words
    again = {each["name"]: each for each in run(*words, "--json").json["checks"]}
    (found,) = (each for each in report["checks"] if each["name"] == failure["check"])
    assert found["status"] == again[found["name"]]["status"] == "fail"
    assert found["counterexample"] == again[found["name"]]["counterexample"]


def test_a_command_is_searched(run, tmp_path):
    """It gives the value 1 to a new machine, whose one time step costs nothing."""
    (tmp_path / "free.py").write_text("print('wear,horizon,value'); print('0,1,1')")
    solver = f"{shlex.quote(sys.executable)} -S free.py {{price}}"
    done = run("mdpvalidate check --range price=1:2:1 --horizon 1", MACHINE, "--run", solver)
    assert done.status == 1
    assert "FAILED: values" in run(*shlex.split(done.out.splitlines()[-1])).out


def test_a_stale_cache_is_reproduced_by_the_search_itself(run):
    done = run("mdpvalidate check --range price=0:1:1", MACHINE, "--candidate", f"{FILE}:stale")
    assert "at no parameter setting on its own" in done.out
    words = shlex.split(done.out.splitlines()[-1])
    assert "--range" in words
    assert run(*words).out == done.out


def test_python_objects_are_reproduced_in_python():
    names = {"mdpvalidate": mdpvalidate, **vars(searched)}
    for report in (
        check_structure(machine, searched.rises_slowly, where={"wear": (0, None)}, ranges=RANGES),
        check(machine, searched.never_mend, guarantee=0.1, ranges=RANGES),
        check_structure(mdpbuild.load_scenario("fig4", T=2), "action 0 optimal", ranges=PAPER),
    ):
        again = eval(report.search.failures[0].command, names)
        assert again.checks[0].counterexample == report.checks[0].counterexample


def test_every_form_of_the_report_has_the_command(run, tmp_path):
    line = "mdpvalidate structure --html r.html --junit r.xml --json"
    done = run(line, MACHINE, "--claim", FAILS, *FLAGS)
    command = done.json["search"]["failures"][0]["command"]
    assert ElementTree.parse(tmp_path / "r.xml").find("*/*/failure").text.endswith(command)
    page = unescape((tmp_path / "r.html").read_text())
    assert command in page
    assert "Exact arithmetic confirms it" in page


def test_the_report_depends_on_the_seed_and_not_on_the_processes(monkeypatch):
    monkeypatch.setattr(batches, "_SECONDS_TO_START", 0)

    def report(seed, jobs):
        ranges = {"price": (-1, 9), "risk": (0, 1)}
        claims = [FAILS, HOLDS, "policy threshold in wear"]
        found = check_structure(MACHINE, claims, ranges=ranges, random=24, seed=seed, jobs=jobs)
        return str(found), found.to_dict()

    assert report(seed=1, jobs=1) == report(seed=1, jobs=2)
    assert report(seed=1, jobs=1) != report(seed=2, jobs=1)


def test_a_survey_keeps_what_survives():
    report = check_structure(machine, ranges={**RANGES, "weight": (-1, 1)}, random=12)
    assert HOLDS in failed(report)
    assert by_name(check_structure(machine))[HOLDS].status == "pass"


def test_the_worst_loss_is_that_of_all_points():
    options = {"guarantee": "1000%", "parameters": {"risk": 1}}
    report = check(machine, searched.never_mend, ranges={"price": (1, 5, 1)}, **options)
    # Never mending costs 0 + 1 + 2 + 3. At the price 1, the best policy costs 2.
    assert [note for note in report.notes if "At worst" in note] == [
        "At worst it is 200% from the optimum, at price=1 risk=1 weight=1."
    ]


def test_a_deadline_ends_the_search(monkeypatch):
    problem = mdpbuild.Problem(machine)
    region = to_region(problem, RANGES)
    with pytest.raises(LimitError, match="time limit"):
        search_structure(problem, [HOLDS], region, deadline=time.monotonic())
    # The deadline passes just as the first setting is done.
    monkeypatch.setattr(Plan, "is_late", True)
    report = search_structure(problem, [HOLDS], region, deadline=time.monotonic() + 600)
    assert report.search.points == 1


def test_the_pytest_helpers_search(undiagnosed):
    case_tests(searched.right, machine, ranges=RANGES, random=5)("search")
    with pytest.raises(pytest.fail.Exception, match="risk=1"):
        case_tests(searched.slips_at_one, machine, ranges=RANGES, assume="price > 0")("search")
    test = structure_tests(machine, [HOLDS, FAILS], ranges=RANGES, random=10)
    test(HOLDS)
    with pytest.raises(pytest.fail.Exception, match="To reproduce"):
        test(FAILS)


@pytest.mark.parametrize("scale", [1e-9, -1, 1e9])
def test_a_search_does_not_depend_on_the_unit_or_the_direction(scale):
    def scaled(price=6, risk=0.3):
        def outcomes(wear, action):
            moves = [(risk, min(wear + 1, 3), wear), (1 - risk, wear, wear)]
            moves = [(1, 0, price)] if action == "mend" else moves
            return [(chance, to, scale * cost) for chance, to, cost in moves]

        return mdpbuild.Model.from_functions(
            0,
            lambda wear: ["run", "mend"],
            outcomes,
            variables=["wear"],
            horizon=4,
            maximize=scale < 0,
        )

    claims = ["policy threshold in wear", "action run optimal"]
    reports = [
        check_structure(each, claims, ranges=RANGES, random=15) for each in (machine, scaled)
    ]
    assert [failed(each) for each in reports] == [{"action run optimal"}] * 2
    plain, other = (each.search.failures[0] for each in reports)
    assert (plain.setting, plain.confirmed) == (other.setting, other.confirmed)


def chain_with(slope):
    def outcomes(n, action):
        return [(1, min(n + 1, 4), slope * n)]

    return mdpbuild.Model.from_functions(0, lambda n: [0], outcomes, variables=["n"])


@pytest.mark.parametrize(("literal", "low"), [(0.3, "0.3"), (1 / 3, "1/3")])
def test_a_failure_that_a_float_in_the_code_decides_stands_in_fractions(literal, low):
    def make(p=0.5):
        return chain_with(-1 if p <= literal else 1)

    claim = "value increasing in n"
    report = check_structure(make, claim, ranges={"p": (low, 1)}, horizon=2, random=5)
    (failure,) = report.search.failures
    assert failure.confirmed


def test_a_float_in_the_code_rounds_nothing_in_fractions():
    def make(p=0.1, q=0.2):
        return chain_with(0.3 - p - q)

    assert 0.3 - 0.1 - 0.2 < 0
    ranges = {"p": (0, 0.1), "q": (0, 0.2)}
    claim = "value increasing in n"
    assert check_structure(make, claim, ranges=ranges, horizon=2, random=5).passed
