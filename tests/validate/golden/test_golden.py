"""Golden files, the pytest helpers, and the reports."""

import json
import random
import shutil
import time
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from brute_force import BruteForce
from faulty import solver
from mdpbuild import InputError, build, load_scenario
from mdpbuild.matrices.states import States
from mdpbuild.mdp.pairwise import from_pairs
from mdpvalidate import check, record, regress
from mdpvalidate.golden.file import read_golden
from mdpvalidate.golden.fingerprint import fingerprint
from mdpvalidate.report.html import to_html
from mdpvalidate.report.junit import to_junit
from mdpvalidate.testing import golden_tests
from places import EXAMPLES, STORED
from reference_values import EMPTY_AT_1000

GOLDEN = STORED / "golden"
SHORT = load_scenario("fig4", T=6, p_a=1)

test_native_solver = golden_tests(GOLDEN, reference="native")
test_toolbox_solver = golden_tests(GOLDEN / "fig[456]*.json")


@pytest.mark.parametrize("preset", EMPTY_AT_1000)
def test_the_committed_files_hold_the_reference_values(preset):
    golden = read_golden(GOLDEN / f"{preset}.json")
    (row,) = [row for row in golden.rows if row.horizon == 1000 and not any(row.state)]
    assert golden.parameters == load_scenario(preset)
    assert row.value == pytest.approx(EMPTY_AT_1000[preset], abs=1e-9)


@pytest.fixture
def path(tmp_path):
    record(SHORT, tmp_path / "golden.json", states=[(5, 0, 5)])
    return tmp_path / "golden.json"


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def test_a_recorded_file_holds_the_truth(path):
    truth, answers = BruteForce(SHORT), json.loads(path.read_text())["answers"]
    assert [5, 0, 5] in [row["state"] for row in answers]
    for row in answers:
        assert row["value"] == pytest.approx(float(truth.value(row["state"], row["horizon"])))
        assert row["optimal_actions"] == truth.optimal_actions(row["state"], row["horizon"])


@pytest.mark.parametrize("reference", ["toolbox", "native", "exact"])
def test_every_solver_matches_a_file_saved_on_windows(path, reference):
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert regress(path, reference=reference).passed


@pytest.mark.parametrize(
    ("name", "change"),
    [
        (
            "values",
            lambda data: data["answers"][-1].update(value=data["answers"][-1]["value"] + 0.5),
        ),
        ("decisions", lambda data: data["answers"][-1].update(optimal_actions=[0])),
        ("matrices", lambda data: data["fingerprint"]["transitions"].reverse()),
        ("matrices", lambda data: data["fingerprint"].update(states=3)),
    ],
)
@pytest.mark.slow
def test_a_change_is_reported_and_can_be_accepted(run, path, name, change):
    original = path.read_text()
    edit(path, change)
    changed, done = path.read_text(), run("mdpvalidate regress golden.json --json")
    (failure,) = [each for each in done.json["checks"] if each["status"] == "fail"]
    assert (done.status, failure["name"], path.read_text()) == (1, name, changed)
    assert name != "values" or failure["worst"] == pytest.approx(0.5)
    assert "--update" in done.json["notes"][0]
    done = run("mdpvalidate regress golden.json --update")
    assert (done.status, path.read_text()) == (0, original) and f"changed: {name}" in done.out


def test_it_says_when_the_lean_solver_does_not_apply(tmp_path):
    record(load_scenario("fig4", T=3, C_p=0.5), tmp_path / "cheap.json")
    report = regress(tmp_path / "cheap.json")
    assert report.passed and "The lean solver was not compared" in str(report)


def test_a_recorded_question_that_runs_out_of_time_gives_no_pass(path):
    right = solver()

    def slow(scenario, state, horizon):
        time.sleep(60 if horizon == scenario.T else 0.002)
        return right(scenario, state, horizon)

    report = regress(path, slow, time_limit=0.5)
    assert not report.passed and "--time-limit" in report.reason


def test_a_table_is_matched_with_the_nearest_golden_file(tmp_path):
    right, lines, paths = solver(), ["p_a,mu,C_o,C_p,p_0,n1,n2,n3,T,J"], []
    for mu in (0.7, 0.70005):
        scenario = load_scenario("fig4", T=3, mu=mu)
        paths.append(tmp_path / f"{mu}.json")
        record(scenario, paths[-1])
        for state, t in ((row.state, row.horizon) for row in read_golden(paths[-1]).rows):
            cells = (0.7, mu, 1, 3, 0.5, *state, t, right(scenario, state, t)[0])
            lines.append(",".join(map(str, cells)))
    (tmp_path / "answers.csv").write_text("\n".join(lines))
    assert regress(paths, tmp_path / "answers.csv").passed


def test_candidates(path):
    assert regress(path, "lean").passed and regress([path], solver(ties=max)).passed
    assert regress(path, solver("largest L left out")).diagnosis == ["largest L left out"]
    with pytest.raises(InputError, match="no candidate"):
        regress(path, solver(), update=True)


@pytest.mark.slow
def test_a_table_must_answer_every_recorded_question(run, path):
    header, *lines = run("mdpvalidate cases --golden golden.json").out.splitlines()
    filled, right = [], solver()
    for line in lines:
        *state, horizon = map(int, line.split(",")[-6:-2])
        filled.append(line[:-1] + "{:.6g},{}".format(*right(SHORT, tuple(state), horizon)))
    command = "mdpvalidate regress golden.json --candidate -"
    assert run(command, stdin="\n".join([header, *filled])).status == 0
    done = run(command, stdin="\n".join([header, *filled[1:]]))
    assert done.status == 1 and "lacks this row" in done.out


def matches(first, second):
    pairs = zip(fingerprint(first).figures(), fingerprint(second).figures(), strict=True)
    return all(abs(one - other) <= margin for (_, one, margin), (_, other, _) in pairs)


def test_the_fingerprint_survives_rounding_and_state_order_but_no_change():
    mdp = build(load_scenario("fig5").model())
    flat, order = mdp.flatten(), np.random.default_rng(0).permutation(len(mdp.states))
    rank = np.argsort(order)

    def shuffled(probabilities=flat.matrix.data, costs=flat.cost):
        return from_pairs(
            states=States(mdp.states.vectors[order]),
            actions=mdp.actions,
            pair_state=rank[flat.pair_state],
            pair_action=flat.pair_action,
            indptr=flat.matrix.indptr.copy(),
            successors=rank[flat.matrix.indices],
            probabilities=probabilities.round(12),
            amounts=costs.round(12),
        )

    assert matches(mdp, shuffled())
    moved, dearer = flat.matrix.data.copy(), flat.cost.copy()
    moved[:2] += [1e-6, -1e-6]
    dearer[100] += 1e-6
    assert not matches(mdp, shuffled(probabilities=moved))
    assert not matches(mdp, shuffled(costs=dearer))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data.update(version=3), "format version 3"),
        (lambda data: data.update(version=3.0), "format version 3"),
        (lambda data: data.pop("version"), "version is missing"),
        (lambda data: data.pop("format"), "not a golden file"),
        (lambda data: data.update(answers=[]), "answers must be"),
        (lambda data: data["answers"][3].update(value=None), "answer 4: value"),
        (lambda data: data["answers"][3].update(state=[1]), "answer 4: state"),
        (lambda data: data["answers"].append(data["answers"][0]), "two answers"),
        (lambda data: data["scenario"].update(mu=0.5), "twice"),
        (None, "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_kept(path, change, words):
    edit(path, change) if change else path.write_text(path.read_text()[:900])
    before = path.read_bytes()
    for attempt in (lambda: regress(path, update=True), lambda: record(SHORT, path)):
        with pytest.raises(InputError, match=words):
            attempt()
    assert path.read_bytes() == before


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_a_mangled_file_is_judged_or_refused(path, seed):
    rng = random.Random(seed)

    def mangle(data):
        data = data[rng.choice(["scenario", "fingerprint", "answers"])]
        data = rng.choice(data) if isinstance(data, list) else data
        data[rng.choice(list(data))] = rng.choice(
            [None, -1, "x", [], {}, [[]], 1e300, True, [1e99]]
        )

    edit(path, mangle)
    try:
        report = regress(path)
    except InputError as error:
        assert "golden.json" in str(error)
    else:
        assert json.dumps(report.to_dict(), allow_nan=False) and report.checks[1].cases


@pytest.mark.slow
def test_a_users_pytest_file(run, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "mine")
    done = run("pytest -v mine/test_my_solver.py")
    assert done.status == 0
    assert "test_case[agent-always]" in done.out and "test_golden[scenario]" in done.out
    test = tmp_path / "mine" / "test_my_solver.py"
    test.write_text(test.read_text().replace("from my_solver", "from faulty_solver"))
    done = run("pytest mine/test_my_solver.py -k uneven")
    assert done.status == 1 and "(0,0,0,0)" in done.out and "service before arrival" in done.out


def test_no_golden_file_is_no_pass(tmp_path):
    with pytest.raises(InputError, match="no golden files"):
        golden_tests(tmp_path)


MARKUP = "<script>alert(1)</script> & ]]> \x1b"


@pytest.fixture
def marked_up():
    wrong = solver("service before arrival")

    def candidate(scenario, state, horizon):
        if state == (0, 1, 1):
            raise ValueError(MARKUP)
        return wrong(scenario, state, horizon)

    candidate.__name__ = "<b>mine</b>"
    return check(SHORT, candidate)


def test_junit(marked_up):
    (suite,) = ElementTree.fromstring(to_junit(marked_up))
    assert (suite.get("tests"), suite.get("failures"), suite.get("skipped")) == ("11", "1", "8")
    assert "<script>alert(1)</script> & ]]>" in suite.find("testcase[@name='values']/failure").text


def test_a_report_with_nothing_compared_does_not_pass(marked_up):
    report = replace(marked_up, checks=marked_up.checks[:1])
    assert report.verdict == "inconclusive" and "Nothing was compared" in str(report)
    assert ElementTree.fromstring(to_junit(report)).find("*/*/error") is not None


def test_the_page_is_self_contained_and_keeps_text_as_text(marked_up):
    tags, sources, text = set(), [], []

    class Page(HTMLParser):
        handle_data = staticmethod(text.append)

        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

    Page().feed(to_html(marked_up))
    assert {"svg", "img"} <= tags and not {"script", "b"} & tags
    assert all(source.startswith("data:") for source in sources)
    for words in ("<b>mine</b>", "<script>alert(1)", "service before arrival", "(0,1,1) L="):
        assert words in "".join(text)


@pytest.mark.slow
def test_reports_are_written_but_never_over_an_input(run, path, tmp_path):
    assert run("mdpvalidate regress golden.json --html r.html --junit r.xml").status == 0
    assert "PASSED" in (tmp_path / "r.html").read_text() and ElementTree.parse(tmp_path / "r.xml")
    run("mdpvalidate regress golden.json --html golden.json").refused("also reads")
    run("mdpvalidate check fig8 --html nowhere/r.html").refused("no directory")
    assert read_golden(path).parameters == SHORT
