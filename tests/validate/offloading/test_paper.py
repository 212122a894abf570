"""`mdpvalidate paper`. It is run once, and each verdict is then shown data that overturns it."""

import csv
import itertools
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from brute_force import BruteForce, deadlines
from manual import DOCS, console_commands
from mdpbuild import Outcome, build, load_scenario, solve
from mdpbuild.offloading import dynamics
from mdpvalidate.offloading.paper import adjacent, baselines, decisions, memory, premise
from mdpvalidate.offloading.paper.baselines import Performance
from mdpvalidate.offloading.paper.verdicts import for_all
from reference_values import EMPTY_AT_1000, FIG6_DECISIONS

pytestmark = pytest.mark.slow

YES, NO, OPEN = "reproduced", "not reproduced", "under-specified"


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The directory and the verdicts of the manual's command."""
    (command,), place = console_commands("paper.md"), tmp_path_factory.mktemp("paper")
    done = subprocess.run([sys.executable, "-m", *command], cwd=place, capture_output=True)
    assert done.returncode == 0, done.stderr
    document = json.loads(done.stdout)
    return (place / document["page"]).parent, {each["name"]: each for each in document["verdicts"]}


def table(paper, name):
    with open(paper[0] / f"{name}.csv", newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_verdicts(paper):
    verdicts = paper[1]
    assert {name: each["status"] for name, each in verdicts.items() if each["status"] != YES} == {
        "fig5-walk-as-written": NO,
        "fig7-savings": OPEN,
        "fig9-cost": NO,
        "fig9-utilisation": NO,
    }
    assert "1.25 times" in verdicts["fig9-cost"]["found"]
    assert "93.8% against 96.5%" in verdicts["fig9-utilisation"]["found"]
    assert "(0,0,1,0,2) has L* = 1" in verdicts["fig5-walk-as-written"]["found"]
    assert "start" in verdicts["fig7-savings"]["reading"]


def test_the_manual_gives_the_computed_verdicts(paper):
    rows = re.findall(
        r"(?m)^\| `([\w-]+)` \|.*?\| (.*?) \|(.*)\|$", (DOCS / "paper.md").read_text()
    )
    assert [row[:2] for row in rows] == [(name, v["status"]) for name, v in paper[1].items()]
    for name, _, found in rows:
        assert all(number in paper[1][name]["found"] for number in re.findall(r"\d+\.\d+", found))


def test_the_page_links_to_every_file(paper):
    directory, verdicts = paper
    page = (directory / "index.html").read_text()
    files = {f"fig{number}.{kind}" for number in range(4, 10) for kind in ("png", "csv")}
    assert set(re.findall(r'(?:src|href)="([^#"]+)"', page)) == {*files, "premise.csv"}
    assert {path.name for path in directory.iterdir()} == {*files, "premise.csv", "index.html"}
    for name, verdict in verdicts.items():
        assert re.search(rf'id="{name}"><td><span[^>]*>{verdict["status"]}<', page)
    assert "n1 &gt; 0" in page
    assert page.index("L*") == page.index("L* is the smallest optimal decision")
    assert all(imread(path).std() > 0.05 for path in directory.glob("*.png"))


def test_the_data_of_figures_4_to_6(paper):
    staying = [row for row in table(paper, "fig4") if row["action"] == "0"]
    assert [row["n1"] + row["n2"] + row["n3"] for row in staying] == ["000", "001", "010"]
    assert list("001021") in [list(row.values()) for row in table(paper, "fig5")]
    for preset, expected in FIG6_DECISIONS.items():
        rows = [row for row in table(paper, "fig6") if row["scenario"] == preset]
        assert [int(row["offloaded"]) for row in rows if row["optimal"] == "True"] == expected
        # Offloading all four tasks costs 4, and leaves the empty queue.
        assert float(rows[-1]["cost"]) == pytest.approx(4 + EMPTY_AT_1000[preset], abs=1e-8)


def test_the_counts_of_figure_7(paper):
    final = [row for row in table(paper, "fig7") if row["horizon"] == "15"]
    assert [round(100 * float(row["saving"])) for row in final[:3]] == [69, 73, 77]
    counts = [(int(row["lean"]), int(row["plain"])) for row in final[3:]]
    assert counts == [(58, 1282), (145, 4910), (377, 17485)]


def test_the_data_of_figures_8_and_9(paper):
    costs = {(row["mu"], row["policy"]): float(row["value"]) for row in table(paper, "fig8")}
    policies = ["optimal", "threshold", "expiry-driven", "random"]
    assert len(costs) == 9 * len(policies)
    for mu, expected in {
        "0.9": [70.9587, 72.5202, 90.1312, 84.9022],
        "0.5": [774.2295, 775.2965, 1135.6859, 926.2743],
    }.items():
        assert [costs[mu, policy] for policy in policies] == pytest.approx(expected, abs=5e-5)
    totals = [float(row["cost_per_task"]) * 1000 * 10 / 11 for row in table(paper, "fig9")]
    assert totals == pytest.approx([70.9587, 72.5202, 88.9508], abs=5e-5)


def test_the_two_models_have_equal_values(paper):
    rows = table(paper, "premise")
    assert len(rows) == 6 * 4 * 7
    for row in rows:
        assert float(row["any_subset"]) == pytest.approx(float(row["most_imminent"]), rel=1e-9)


def test_a_file_in_the_way_is_refused(run, tmp_path):
    (tmp_path / "notes").write_text("mine")
    run("mdpvalidate paper -o notes").refused("notes", "directory")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_claim_about_no_cases_is_not_reproduced():
    assert for_all("name", "claim", 0, "states", []).status == NO


@pytest.mark.parametrize(
    ("preset", "verdict", "change"),
    [
        ("fig4", decisions.few_states_stay, {(0, 0, 2): 0}),
        ("fig4", decisions.few_states_stay, {(0, 1, 0): 1}),
        ("fig4", decisions.one_more_per_task, {(1, 1, 4): 3}),
        ("fig4", decisions.one_more_per_task, {(0, 0, n): n for n in (2, 3, 4)}),
        ("fig4", lambda d: decisions.walk_counts_tasks("", d, (1, 2, 3)), {(1, 1, 0): 2}),
        ("fig5", decisions.urgent_states_offload, {(0, 1, 0, 0, 0): 0}),
    ],
)
def test_other_decisions_overturn_figures_4_and_5(preset, verdict, change):
    found = decisions.optimal_decisions(preset)
    assert (verdict(found).status, verdict({**found, **change}).status) == (YES, NO)


def test_the_walk_as_written_holds_for_a_policy_that_keeps_one_task():
    box = itertools.product([0], [0], range(3), range(3), range(3))
    keep_one = {state: max(sum(state) - 1, 0) for state in box}
    assert decisions.walk_counts_tasks("", keep_one, (4, 5, 3)).status == YES


@pytest.mark.parametrize(
    ("verdict", "last_curve"),
    [
        (adjacent.stated_decisions, [9, 4, 5, 6, 7]),
        (adjacent.neighbours_differ_by_one, [9, 7, 5, 4, 5]),
        (adjacent.convex, [9, 8, 5, 6, 7]),
    ],
)
def test_other_costs_overturn_figure_6(verdict, last_curve):
    curves = [[1, 2], [2, 3, 4], [5, 3, 4, 5]]
    assert verdict({"fig6a": [*curves, [9, 6, 4, 5, 6]]}).status == YES
    assert verdict({"fig6a": [*curves, last_curve]}).status == NO


@pytest.mark.parametrize(
    ("by_start", "stated", "grows"),
    [
        ([[95, 97, 98], [95, 97, 98]], YES, YES),
        ([[70, 60, 80], [95, 97, 98]], OPEN, OPEN),
        ([[70, 70, 80], [95, 98, 97]], NO, NO),
    ],
)
def test_other_counts_change_figure_7(by_start, stated, grows):
    rows = [
        memory.Entries(start, size, 15, 100, 100 - percent, percent / 100)
        for start, savings in enumerate(by_start)
        for size, percent in enumerate(savings, 3)
    ]
    assert (memory.stated_savings(rows).status, memory.savings_grow(rows).status) == (stated, grows)


@pytest.mark.parametrize(
    ("last", "ranking", "gaps"),
    [
        ([1, 2, 4, 3], YES, YES),
        ([1, 1, 4, 3], NO, YES),
        ([1, 3, 2, 4], NO, YES),
        ([1, 3, 4, 2], NO, YES),
        ([1, 2, 3, 40], YES, NO),
    ],
)
def test_other_costs_change_figure_8(last, ranking, gaps):
    policies = ["optimal", "threshold", "expiry-driven", "random"]
    rows = [
        Performance(mu, policy, None, cost, cost, cost, 1)
        for mu, costs in {0.1: [10, 20, 30, 40], 0.9: last}.items()
        for policy, cost in zip(policies, costs, strict=True)
    ]
    assert (baselines.ranking(rows).status, baselines.gaps_close(rows).status) == (ranking, gaps)


@pytest.mark.parametrize(
    ("verdict", "cost", "use", "status"),
    [
        (baselines.threshold_is_worse, 1.1, 0.7, YES),
        (baselines.threshold_is_worse, 1.0, 0.7, NO),
        (baselines.threshold_is_worse, 1.1, 0.9, NO),
        (baselines.five_times_dearer, 4.8, 0.8, YES),
        (baselines.five_times_dearer, 9.0, 0.8, NO),
        (baselines.quarter_less_use, 1.0, 0.58, YES),
        (baselines.quarter_less_use, 1.0, 0.62, OPEN),
        (baselines.quarter_less_use, 1.0, 0.2, NO),
    ],
)
def test_other_figures_change_figure_9(verdict, cost, use, status):
    optimal = Performance(0.9, "optimal", None, 1, 1, 1, 0.8)
    assert verdict(optimal, Performance(0.9, "other", 1, cost, cost, cost, use)).status == status


def test_the_any_subset_model_prices_every_subset():
    scenario, state = load_scenario("fig4", T=4), (1, 1, 2)
    mdp, truth = build(premise.any_subset_model(scenario), [state]), BruteForce(scenario)
    flat, later = mdp.flatten(), solve(mdp, 3, "native").values()
    rows = np.flatnonzero(flat.pair_state == mdp.index(state))
    costs = (flat.cost + flat.matrix @ later)[rows]
    subsets = [mdp.actions[action] for action in flat.pair_action[rows]]
    assert sorted(subsets) == list(itertools.product(range(2), range(2), range(3)))
    for subset, cost in zip(subsets, costs, strict=True):
        kept = np.subtract(state, subset)
        present = len(deadlines(subset)) + truth.choices(kept, 4)[0]
        assert cost == pytest.approx(0.7 * present + 0.3 * truth.choices(state, 4)[0], rel=1e-12)


def test_offloading_the_latest_first_would_fail_the_premise(monkeypatch):
    scenario, most_imminent = load_scenario("fig4"), dynamics.offload_one

    def latest(states):
        step = most_imminent(states[:, ::-1])
        return Outcome(step.states[:, ::-1], where=step.where, counters=step.counters)

    assert premise.no_subset_is_better(list(premise.compare(scenario))).status == YES
    monkeypatch.setattr(dynamics, "offload_one", latest)
    assert premise.no_subset_is_better(list(premise.compare(scenario))).status == NO
