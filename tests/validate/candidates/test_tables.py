"""Other programs' tables as candidates."""

import itertools
import random
import shutil
import subprocess

import pytest

from both_ways import assert_read_the_same
from faulty import READINGS, names_of, solver
from mdpbuild import InputError, LimitError, build, load_scenario
from mdpvalidate import check
from mdpvalidate.offloading.cases import standard_cases
from places import EXAMPLES

RIGHT = solver()
SHORT = load_scenario("fig4", T=5)
QUESTIONS = list(itertools.product(itertools.product(range(3), repeat=3), (1, 2, 5)))
HEADER = ["n1", "n2", "n3", "horizon", "value", "action"]


def rows(scenario=SHORT, written=repr, questions=QUESTIONS, solve=RIGHT):
    answers = [(*state, t, *solve(scenario, state, t)) for state, t in questions]
    return [[*map(str, row[:4]), written(row[4]), str(row[5])] for row in answers]


def csv_text(table, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in table)


def standard_table(solve, written):
    lines = ["N,p_a,mu,C_o,C_p,p0,p1,p2,p3,p4,n1,n2,n3,n4,horizon,value,action"]
    for case in standard_cases().values():
        s = case.problem.parameters
        for state, t in case.pairs():
            cells = (s.N, s.p_a, s.mu, s.C_o, s.C_p, *s.p, *state, t, *solve(s, state, t))
            lines.append(",".join(written % cell for cell in cells))
    return "\n".join(lines)


@pytest.fixture
def judge(tmp_path):
    def judge_table(content, scenario=SHORT, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return check(scenario, path, **options)

    return judge_table


def with_state(form):
    return lambda table: csv_text(
        [["state", *HEADER[3:]], *([form.format(*row[:3]), *row[3:]] for row in table[1:])]
    )


SAVED_AS = {
    "code fence": lambda t: f"```csv\n{csv_text(t)}```\n",
    "semicolons": lambda t: csv_text(t, ";").replace(".", ","),
    "quoted decimal commas": lambda t: csv_text([[f'"{c}"' for c in r] for r in t]).replace(
        ".", ","
    ),
    "tabs": lambda t: csv_text(t, "\t"),
    "aligned": lambda t: csv_text([[cell.rjust(24) for cell in row] for row in t], ""),
    "spaces after commas": lambda t: csv_text(t, ", "),
    "bom and crlf": lambda t: "\ufeff" + csv_text(t, end="\r\n"),
    "cr": lambda t: csv_text(t, end="\r"),
    "utf-16": lambda t: csv_text(t, "\t").encode("utf-16"),
    "title": lambda t: b"R\xe9sultats, state and value by my solver\n\n" + csv_text(t).encode(),
    "separator hint": lambda t: "sep=;\n" + csv_text(t, ";"),
    "blank rows": lambda t: csv_text(t, end="\n\n,,,,,\n"),
    "comments": lambda t: "# " + csv_text(t) + "# done\n",
    "numpy's savetxt": lambda t: "# " + csv_text(t, " "),
    "unnamed index": lambda t: csv_text([t[0], *([str(i), *r] for i, r in enumerate(t[1:]))], " "),
    "R's write.table": lambda t: csv_text(
        [t[0], *([f'"{i}"', *r] for i, r in enumerate(t[1:], 4))]
    ),
    "markdown": lambda t: csv_text([["", *r, ""] for r in (t[0], ["---:"] * 6, *t[1:])], "|"),
    "labels": lambda t: csv_text([[f"#{i}" if i else "case", *r] for i, r in enumerate(t)]),
    "the paper's symbols": lambda t: csv_text([[*HEADER[:4], "J_t(s)", "L*"], *t[1:]]),
    "two files joined": lambda t: csv_text([*t[:9], t[0], *t[9:]]),
    "other names": lambda t: csv_text([["N_1", "N_2", "N_3", "T", "J", "L"], *t[1:]]),
    "pandas index": lambda t: csv_text([[str(i - 1) if i else "", *r] for i, r in enumerate(t)]),
    "extra column": lambda t: csv_text([[*r, "ok" if i else "note"] for i, r in enumerate(t)]),
    "floats": lambda t: csv_text([t[0], *([str(float(c)) for c in r] for r in t[1:])]),
    "savetxt": lambda t: csv_text([t[0], *([f"{float(c):.18e}" for c in r] for r in t[1:])]),
    "tuples": with_state('"({}, {}, {})"'),
    "bare quoted": with_state('"{},{},{}"'),
    "matlab": with_state("[{} {} {}]"),
    "reversed columns": lambda t: csv_text([row[::-1] for row in t]),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_clean_result(judge, form, undiagnosed, tmp_path):
    table = [HEADER, *rows()]
    table[41][4] = repr(float(table[41][4]) * (1 + 1e-6))
    _, values, decisions, *_ = judge(SAVED_AS[form](table)).checks
    assert (values.cases, values.failures, decisions.cases, decisions.failures) == (81, 1, 81, 0)
    assert (values.counterexample.state, values.counterexample.horizon) == QUESTIONS[40]
    assert_read_the_same(SHORT, tmp_path / "table.csv")


def num2str(value):
    return f"{value:.5g}" if value < 1 else f"{value:.4f}".rstrip("0").rstrip(".")


@pytest.mark.parametrize(
    "written",
    [*(f"{{:{form}}}".format for form in (".5g", ".6g", ".4f", ".6f", ".4e", ".2f")), num2str],
)
@pytest.mark.parametrize("unit", [1, 1234.5])
def test_rounded_values_are_judged_at_their_precision(judge, written, unit, undiagnosed):
    scenario = load_scenario(SHORT, C_o=unit, C_p=3 * unit, mu=0.713)
    table = [HEADER, *rows(scenario, written)]
    report = judge(csv_text(table), scenario)
    assert report.passed and "judged at that precision" in str(report)
    assert not judge(csv_text(table), scenario, rtol=1e-12).passed
    table[-1][4] = written(float(table[-1][4]) * 1.002)
    assert judge(csv_text(table), scenario).checks[1].failures == 1
    assert judge(csv_text(table), scenario, atol=unit).passed


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_millionth_fails_in_a_full_precision_table(judge, unit, undiagnosed):
    scenario = load_scenario(SHORT, C_o=unit, C_p=3 * unit)
    table = [HEADER, *rows(scenario)]
    assert judge(csv_text(table), scenario).passed
    table[2][4] = repr(float(table[2][4]) * (1 + 1e-6))
    assert judge(csv_text(table), scenario).checks[1].failures == 1


def test_whole_numbers_do_not_pass_for_rounding(judge):
    assert not judge(csv_text([HEADER, *rows(written="{:.0f}".format)])).passed


@pytest.mark.parametrize("mistake", [None, *READINGS])
@pytest.mark.slow
def test_the_standard_cases_at_five_digits(judge, mistake):
    reading = READINGS[mistake][0] if mistake else None
    report = judge(standard_table(solver(mistake, reading), "%.5g"), None)
    assert report.passed == (mistake is None)
    assert report.diagnosis == (names_of(mistake, reading) if mistake else [])


def test_a_table_at_a_long_horizon_is_diagnosed(judge):
    scenario, wrong = load_scenario("fig4", T=60), solver("Eq. 14 as printed")
    table = rows(scenario, questions=[((0, 1, 2), 60), ((0, 0, 0), 60)], solve=wrong)
    assert judge(csv_text([HEADER, *table]), scenario).diagnosis == ["Eq. 14 as printed"]


def test_a_table_that_stops_short_says_so(judge):
    half = "\n".join(standard_table(RIGHT, "%r").splitlines()[:101])
    assert "only 100 of the" in str(judge(half, None))


def test_a_pipe_that_breaks_off_fails(run):
    lines, line = standard_table(RIGHT, "%r").splitlines(), "mdpvalidate check --candidate -"
    crashed = run(line, stdin="\n".join(lines[:101]))
    assert crashed.status == 1 and "Did the solver crash?" in crashed.out
    assert run(line, stdin="\n".join(lines[::2])).status == 0


def test_rounded_inputs_are_named_as_a_possible_cause(judge):
    value = RIGHT(load_scenario(N=1, T=1, p_a="1/3", mu=0, C_o=1, C_p=3, p_0=1), (1,), 1)[0]
    report = judge(f"p_a,mu,C_o,C_p,p_0,n1,T,J\n0.333333,0,1,3,1,1,1,{value}\n", None)
    assert not report and "print more digits" in str(report)


@pytest.mark.slow
def test_a_large_table_is_diagnosed_from_its_smallest_wrong_row(judge):
    scenario, late = load_scenario("fig8", T=2), solver("service before arrival")
    states = sorted(build(scenario.model()).states, key=sum)[:300]
    table = [
        [" ".join(map(str, s)), str(t), repr(late(scenario, s, t)[0])]
        for s in states
        for t in (1, 2)
    ]
    report = judge(csv_text([["state", "T", "J"], *table]), scenario, reference="native")
    assert "service before arrival" in report.diagnosis


def test_a_diagnosis_from_few_values_says_so(judge):
    assert "may fit other causes" in judge("n1,n2,n3,T,J\n1,0,0,1,3\n").diagnosis_note


def test_a_row_that_starts_like_a_comment_is_not_dropped_in_silence(judge):
    right = "value,n1,n2,n3,T\n0,0,0,0,1\n"
    assert "# or %: 1 row" in str(judge(right + "#7,0,0,1,1\n# done\n"))
    assert not judge(right + "#N/A,0,0,1,1\n").passed


def test_any_states_and_horizons(judge):
    questions = [((40, 0, 9), 3), ((0, 0, 0), 30), ((0, 0, 0), 30)]
    report = judge(csv_text([HEADER, *rows(questions=questions)]) + "1,1,1,0,0,\n")
    assert report.passed and (report.checks[1].cases, report.checks[2].cases) == (4, 3)
    assert "horizon 0" in str(report)


def test_the_horizon_defaults_to_the_scenario_and_columns_apply_to_their_row(judge):
    other = load_scenario(SHORT, mu=0.25)
    first, second = (RIGHT(each, (0, 1, 2), 5)[0] for each in (SHORT, other))
    report = judge(f"state,mu,value\n0 1 2,,{first}\n0 1 2,1/4,{second}\n")
    assert report.passed and len(report.scenarios) == 2 and report.checks[2].status == "skip"


def test_a_printed_scenario_is_the_given_one(judge):
    value = RIGHT(SHORT, (0, 1, 2), 5)[0]
    assert judge(f"p0,p1,p2,p3,state,J\n0.5,0.16667,0.16667,0.16667,0 1 2,{value}\n").passed


def test_rows_of_different_sizes(judge):
    text = "p_a,mu,C_o,C_p,p0,p1,p2,n1,n2,T,J\n0.5,0.5,1,3,0.5,0.5,,2,,1,4\n0,1,1,3,1,0,0,1,0,1,3\n"
    report = judge(text, None)
    assert report.passed and [each.N for each in report.scenarios] == [1, 2]


@pytest.mark.parametrize(
    ("row", "name"),
    [(f"1,0,0,1,{cell},1", "values") for cell in ("NaN", "-nan(ind)", "Inf", "NA", "")]
    + [(f"1,0,0,1,1.6,{cell}", "decisions") for cell in ("0", "2", "-1", "0.5", "")],
)
def test_a_wrong_or_missing_answer_fails_with_its_line(judge, row, name):
    report = judge(csv_text([HEADER, *rows()[:3], [row]]))
    (failure,) = [each for each in report.checks if each.failures]
    assert failure.name == name and "line 5" in failure.counterexample.note


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("n1,n2,n3,value\n\n", "no rows"),
        ("n1,n2,n3,value,action\n0,0,0,,\n", "no row has a value"),
        ("\n0,0,0,1,0.0,0\n", "line 2: no header"),
        ("n1,n3,value\n", "line 1: the column n2 is missing"),
        ("n1,n2,n3,J,value\n", "line 1: the columns 'J' and 'value'"),
        ("n1,n2,value\n0,0,1\n", r"line 2: state \(0,0\) has 2 entries"),
        ("title\nn1,n2,n3,value\n\n0,0,0,abc\n", "line 4: the value must be .* 'abc'"),
        ("n1,n2,n3,value\n0,-1,0,1\n", "line 2: each entry"),
        ("n1,n2,n3,value\n0,0.5,0,1\n", "line 2: each entry"),
        ("n1,n2,n3,T,value\n0,0,0,2.5,1\n", "line 2: horizon must"),
        ('n1,n2,n3,T,value\n0,0,0,"1,000",1\n', "line 2: .* two ways"),
        ("n1,n2,n3,mu,value\n0,0,0,2,1\n", "line 2: service_probability"),
        ("n1,n2,n3,value\n0,0,0,1,5\n", "line 2: .* this row has 5"),
        ("n1,n2,n3,value\n0,0,0,1\n0,0", "line 3: .* this row has 2"),
        ("value,n1,n2,n3\n#DIV/0!,0,0,0\n", "line 2: the value must"),
        ("n1 n2 n3 value\n0 0 0 0 1\n0 0 0 1 1\n", "line 3: .* not row number 1"),
        ("n1,n2,n3,value\n0,0,0,1\nElapsed time is 2 s", "line 3: .* start it with #"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
    ],
)
def test_bad_tables(judge, content, words):
    with pytest.raises(InputError, match=f"table.csv.*{words}"):
        judge(content)


def test_a_table_without_a_scenario_needs_its_keys(judge):
    with pytest.raises(InputError, match=r"line 2: missing agent_probability.*give a SCENARIO"):
        judge("n1,horizon,value\n0,1,0\n", None)


@pytest.mark.parametrize("row", ["1000000,0,0,1", "0,0,0,1000000000", "1e30,0,0,1"])
def test_a_row_past_the_limits_is_refused_by_its_line(judge, row):
    with pytest.raises(LimitError, match="line 3"):
        judge(f"n1,n2,n3,T,value\n0,0,0,1,0\n{row},1\n")


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_a_mangled_table_is_judged_or_refused(judge, seed):
    rng, text = random.Random(seed), csv_text([HEADER, *rows()[:12]])
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice([*',;"\n-e.x\t²', ""]) + text[at + rng.randint(0, 3) :]
    try:
        report = judge(text)
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert report.checks[1].cases + report.checks[2].cases >= 8


@pytest.mark.parametrize("source", ["fig4", "fig8 --set N=7 --state 0,0,0,0,0,1,3"])
def test_our_own_table_passes(run, source):
    assert run(f"mdpbuild solve {source} --table t.csv --horizons 1,2,50").status == 0
    scenario = source.partition(" --state")[0]
    assert run(f"mdpvalidate check {scenario} --candidate t.csv").status == 0


@pytest.mark.slow
def test_the_cases_table(run, tmp_path):
    header, *lines = run("mdpvalidate cases").out.splitlines()
    assert header == "N,p_a,mu,C_o,C_p,p0,p1,p2,p3,p4,n1,n2,n3,n4,horizon,value,action"
    assert all(line.endswith(",,") for line in lines)
    run("mdpvalidate cases --random 3 --seed 5 -o more.csv")
    more = (tmp_path / "more.csv").read_text()
    assert (
        more
        == run("mdpvalidate cases --random 3 --seed 5").out
        != run("mdpvalidate cases --random 3").out
    )
    for line in more.splitlines()[1:]:
        assert all(f"{float(cell):.3g}" == cell for cell in line.split(",")[:-2])
    run("mdpvalidate check --candidate -", stdin=more).refused("stdin", "no row has a value")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_example_in_a_pipeline(run, tmp_path):
    subprocess.run(["cc", "-O2", "-o", tmp_path / "solver", EXAMPLES / "solver.c"], check=True)
    cases = run("mdpvalidate cases --random 5").out
    filled = subprocess.check_output([tmp_path / "solver"], input=cases, text=True)
    done = run("mdpvalidate check --json --candidate -", stdin=filled)
    assert done.status == 0 and done.json["checks"][1]["cases"] == cases.count("\n") - 1
