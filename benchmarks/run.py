"""Times mdpbuild beside its peers in one run, and checks that all agree.

python benchmarks/run.py [GROUP | FOLDER]...

The groups are solvers, long_run, stations, ordinary, files, building, checks, candidates, grids,
diagnoses, questions, exports, tables, samples, papers, transitions, proofs, growth and largest; the
default is all. A folder holds model files and their queries.csv, which are timed beside Storm. Each
job runs in a process of its own, and one under 3 s five times, of which the median counts. The exit
status is 1 if a target is missed. It needs the `benchmark` extra and a POSIX system.
"""

import itertools
import json
import math
import os
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import query

JOBS = Path(__file__).resolve().with_name("jobs.py")
OF_PAPERS = JOBS.with_name("jobs_of_papers.py")
OF_PROOFS = JOBS.with_name("jobs_of_proofs.py")
OF_GRIDS = JOBS.with_name("jobs_of_grids.py")
J_1000 = {5: 105.208756516, 8: 78.929553777, 10: 70.958658809, 12: 65.760397694}
"""Of `fig8`'s empty state by N, from other programs."""
QUEUE, QUEUE_AVERAGE, GRID = 191931.56245135, 20.388812323, 2470.9108997874
"""The queue's value at a discount of 0.9999, its average cost, and the grid's total, likewise."""

missed: list[str] = []


@dataclass(frozen=True)
class Measure:
    seconds: float
    gigabytes: float
    value: float | None


def run_once(arguments: list[str], patience: float = 0, expected_status: int = 0) -> Measure:
    """A job that outlasts the `patience` is stopped, and counts as taking for ever."""
    started, settings = time.perf_counter(), {**os.environ, "PATIENCE": str(patience)}
    process = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, text=True, env=settings
    )
    assert process.stdout
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if patience and os.waitstatus_to_exitcode(status) == -signal.SIGALRM:
        return Measure(math.inf, math.nan, None)
    if os.waitstatus_to_exitcode(status) != expected_status:
        sys.exit(f"{' '.join(arguments)} failed:\n{output}")
    last = output.strip().rpartition("\n")[2]  # Storm prints warnings before it.
    report = json.loads(last) if last.startswith("{") else {}
    value = report.get("results", [report])[0].get("value")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measure(report.get("seconds", seconds), peak / 1e9, value)


def median(runs: list[Measure]) -> Measure:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def measure(arguments: list[str], patience: float = 0, expected_status: int = 0) -> Measure:
    runs = [run_once(arguments, patience, expected_status)]
    if runs[0].seconds < 3:
        runs += [run_once(arguments, patience, expected_status) for _ in range(4)]
    return median(runs)


def in_turns(*lines: str, runs: int = 5, script: Path = JOBS) -> list[Measure]:
    """Jobs that take turns, so that a change in the machine's load falls on all alike."""
    rounds = [[run_once([str(script), *shlex.split(line)]) for line in lines] for _ in range(runs)]
    return [median(list(each)) for each in zip(*rounds, strict=True)]


def once(line: str) -> None:
    run_once([str(JOBS), *line.split()])


@cache
def job(line: str, patience: float = 0) -> Measure:
    return measure([str(JOBS), *line.split()], patience)


@cache
def command(line: str) -> Measure:
    return measure(["-m", *line.split()])


def agreed(result: Measure, size: int = 10) -> Measure:
    if result.value is None or abs(result.value - J_1000[size]) > 1e-9:
        sys.exit(f"disagreement at N={size}: {result.value} against {J_1000[size]}")
    return result


def near(result: Measure, expected: float | None, tolerance: float = 1e-9) -> Measure:
    if not math.isclose(result.value or math.nan, expected or math.nan, rel_tol=tolerance):
        sys.exit(f"disagreement: {result.value} against {expected}")
    return result


@cache
def peer() -> Measure:
    """The faster of QuantEcon and Storm, on ready-made flat matrices."""
    once("export npz"), once("export umb")
    return min(agreed(job("quantecon")), agreed(job("storm")), key=lambda run: run.seconds)


def heading(title: str) -> None:
    print(f"\n### {title}\n\n| Job | Seconds | Peak GB | Ratio | Target |\n|---|--:|--:|--:|---|")


def row(
    name: str,
    result: Measure,
    base: Measure | None = None,
    most: float = math.inf,
    gigabytes: float = math.inf,
) -> None:
    """One line of a table. The ratio is of `result`'s time to `base`'s, and may be `most`."""
    ratio = result.seconds / base.seconds if base else 0
    targets = [f"ratio {most:.3g}"] * (most < math.inf) + [f"{gigabytes} GB"] * (
        gigabytes < math.inf
    )
    if ratio > most or result.gigabytes > gigabytes:
        missed.append(name)
        targets.append("MISSED")
    figures = f"{result.seconds:.2f} | {result.gigabytes:.2f} | {f'{ratio:.3g}' if base else ''}"
    print(f"| {name} | {figures} | {', '.join(targets)} |", flush=True)


def solvers() -> None:
    heading("Solvers, against the peer")
    base = peer()
    for name in ("QuantEcon", "Storm", "pymdptoolbox"):
        row(f"{name}, 1000 stages", agreed(job(name.lower())), base)
    row("native, 1000 stages, no early stop", agreed(job("native_stages")), base, 1 / 25)
    row("native, from scenario to answer", agreed(job("native_whole")), base, 1 / 55)
    for line, size, gigabytes in [
        ("mdpvalidate check fig8 --reference native", None, math.inf),
        ("mdpbuild solve fig8 --set N=12 --solver native", 12, 1),
        ("mdpvalidate lean fig8 --set N=13", None, 1),
        ("mdpbuild solve fig5 --set N=30 --cap 4 --solver native", None, math.inf),
    ]:
        result = command(f"{line} --json")
        row(f"`{line}`", agreed(result, size) if size else result, base, 1, gigabytes)
    row(
        "native on `fig8.npz`, against QuantEcon", agreed(job("native_file")), job("quantecon"), 1.1
    )


def best_peer(peers: dict[str, str], expected: float | None) -> str:
    """The job of the quickest of the named `peers`. One is stopped once it is clearly not that."""
    best, least = "", math.inf
    for name, line in peers.items():
        patience = 2 * least + 1 if best else 0
        if (result := run_once([str(JOBS), *line.split()], patience)).seconds == math.inf:
            print(f"| {name} | over {patience:.2f} | | | |", flush=True)
            continue
        row(name, near(result, expected))
        best, least = (line, result.seconds) if result.seconds < least else (best, least)
    return best


def quantecon_jobs(model: str, size: float | None, *methods: str) -> dict[str, str]:
    return {f"QuantEcon, `{each}`": f"quantecon_long_run {model} {each} {size}" for each in methods}


def long_run() -> None:
    heading("Infinite horizons, with the native solver")
    once("write queue.npz"), once("write random.npz"), once("write grid.umb")
    methods = ["policy_iteration", "modified_policy_iteration", "value_iteration"]
    best = best_peer(quantecon_jobs("queue 0.9999", QUEUE, *methods), QUEUE)
    base, discounted, average = in_turns(
        best, "native_long_run queue 0.9999", "native_long_run queue 1", runs=3
    )
    row(
        "Two-class queue at 0.9999, against the best of these", near(discounted, QUEUE), base, 1 / 3
    )
    row(
        "The same at the average cost, against discounted",
        near(average, QUEUE_AVERAGE),
        discounted,
        3,
    )

    ours = "native_long_run random 0.99"
    value = run_once([str(JOBS), *ours.split()]).value
    peers = quantecon_jobs("random 0.99", value, *methods[1:], methods[0])
    peers["mdpsolver"] = f"mdpsolver_long_run random 0.99 {value}"
    base, result = in_turns(best_peer(peers, value), ours)
    row("Random model at 0.99, against the best of these", result, base, 1)

    base, result = in_turns("storm_to_goal", "native_long_run grid 1")
    row("Storm, sound", near(base, GRID, 2e-6))
    row("Slippery grid to its goal, against Storm", near(result, GRID), base, 1)

    base, result = in_turns("plain_average", "native_long_run three_classes 1", runs=3)
    row("A plain loop of modified policy iteration", base)
    row("Three classes, 103,823 states, on average", near(result, base.value, 1e-7), base, 1.5, 0.4)

    base, result = in_turns("native_line 8000", "native_line 80000", runs=3)
    row("A line of 80,000 states, against one of 8,000", near(result, 5), near(base, 5), 15)

    for size, gigabytes in ((10, 0.1), (12, 0.4)):
        lines = f"native_average {size}", f"native_whole {size} {10**9}"
        result, base = in_turns(*lines, runs=5 if size == 10 else 1)
        name = f"`fig8` with N={size} at `T=inf`, against value iteration to the early stop"
        row(name, near(result, (base.value or 0) / 10**9, 1e-6), base, 1, gigabytes)


def geometric_mean(name: str, ratios: list[float], most: float) -> None:
    mean = statistics.geometric_mean(ratios)
    if mean > most:
        missed.append(name)
    print(f"\nGeometric mean {mean:.2f} (target {most}).")


def stations() -> None:
    heading("Two stations at 0.9999, against QuantEcon's policy iteration")
    ratios = []
    for arrival, second_cost in itertools.product((0.3, 0.31, 0.32, 0.33), (1.5, 2)):
        once(f"write_tandem {arrival} {second_cost}")
        theirs = "quantecon_long_run tandem 0.9999 policy_iteration 1"
        base, result = in_turns(theirs, f"native_tandem {arrival} {second_cost}", runs=3)
        row(f"Arrivals {arrival}, second cost {second_cost}", near(result, base.value), base)
        ratios.append(result.seconds / base.seconds)
    geometric_mean("two stations", ratios, 0.5)


def ordinary() -> None:
    heading("Near ties and long lines, against 1000 plain steps of value iteration")
    for name, model, right, most in [
        ("Like queues in overload, 10,201 states", "like_queues 100 2.6", 131.162724052, 3.3),
        ("The same with 19,881 states", "like_queues 140 2.6", 171.162724052, 8.5),
        ("A line of 40,000 states with waiting", "waiting_line", 80_000, 0.11),
        ("A frozen lake of 40,000 cells", "frozen_lake", 0.9999999114, 15),
    ]:
        base, result = in_turns(f"plain_sweeps {model}", f"native_ordinary {model}", runs=3)
        row(name, near(result, right), base, most)
    line = f"mdpbuild solve {JOBS.with_name('models.py')}:like_queues --set arrival=1.9"
    base, result = command(f"{line} --set room=99"), command(f"{line} --set room=315")
    row("`mdpbuild solve` of like queues, 99,856 states against 10,000", result, base, 20)


def public_models(folder: Path) -> None:
    heading(f"The queries of {folder.name}, against Storm's sound mode")
    ratios, memories = [], []
    for number, asked in enumerate(query.queries(folder)):
        name, right = f"{asked['file']} {asked['goal']}", float(asked["value"])
        lines = [f"{tool} {shlex.quote(str(folder))} {number}" for tool in ("storm", "mdpbuild")]
        if "min=" not in asked["storm"] and "max=" not in asked["storm"]:  # A chain is no MDP.
            row(name, near(in_turns(lines[1], runs=1, script=Path(query.__file__))[0], right, 1e-6))
            continue
        base, result = in_turns(*lines, script=Path(query.__file__))
        most = 5 if base.seconds >= 0.02 else math.inf
        row(name, near(result, right, 1e-6), base, most, round(3 * base.gigabytes, 2))
        ratios.append(result.seconds / base.seconds)
        memories.append(result.gigabytes / base.gigabytes)
    geometric_mean(f"the queries of {folder.name}", ratios, 1.5)
    print(f"Memory at most {max(memories):.2f} times.")

    heading(f"Loading the largest models of {folder.name}, against Storm")
    for file in sorted(folder.glob("*.umb"), key=lambda file: file.stat().st_size)[-5:]:
        quoted = shlex.quote(str(file))
        base, result = in_turns(f"storm_load {quoted}", f"native_load {quoted}")
        row(file.name, near(result, base.value), base, 3)


def files() -> None:
    heading("From a file to the answer, with the native solver")
    once("write protocol.umb"), once("write stock.npz")
    base, result = in_turns("storm_from protocol.umb 400", "native_from protocol.umb 400")
    row("Storm", base)
    row("Sparse protocol from UMB, 400 stages", near(result, base.value), base, 1)
    base, result = in_turns("quantecon_from stock.npz 1000", "native_from stock.npz 1000", runs=3)
    row("QuantEcon", base)
    row("Flat stock from npz, 1000 stages", near(result, base.value), base, 1 / 10)


def building() -> None:
    heading("Building, against the bare calls of the model's own code")
    lines = "bare_events", "bare_events 20000", "build_model perishable"
    base, batched, result = in_turns(*lines, runs=3)
    row("Perishable stock with life 5, against one call of each event", result, base, 2.5, 1.5)
    row("The same, against calls in batches that stay in the cache", result, batched)
    base, result = in_turns("bare_calls", "build_model queues")
    row("250,000 states from functions", result, base, 3.5)
    for title, arguments in [
        ("2,001 states of rates in a box", "shop 50"),
        ("29,929 states of rates in a box", "two_classes 5"),
        ("29,929 states of functions in a box", "boxed_queues 5"),
    ]:
        base, result = in_turns(f"bare_in_box {arguments}", f"build_in_box {arguments}")
        row(title, result, base, 6)


def checks() -> None:
    heading("The main job, against pymdptoolbox's bare loop")
    main = command("mdpvalidate check fig8")
    row("`mdpvalidate check fig8`", main, agreed(job("pymdptoolbox")), 1.25, 0.6)
    row("`mdpvalidate paper`, against `check fig8`", command("mdpvalidate paper -o paper"), main, 5)
    imports = measure(["-c", "import scipy.sparse, networkx"])
    for line, most in [("mdpvalidate check fig5", 3), ("mdpvalidate --help", 0.5)]:
        row(f"`{line}`, against importing scipy and networkx", command(line), imports, most)


def candidates() -> None:
    heading("Checking users' functions")
    line = f"mdpvalidate check --candidate {JOBS.parents[1]}/examples/my_solver.py:solve"
    row(
        "The thorough cases, against the standard ones",
        command(line),
        command(f"{line} --standard"),
        10,
    )
    parts = job("stage_function_parts")
    row(
        "A whole-stage function, against building, solving and calling it",
        job("stage_function"),
        parts,
        3,
    )


def grids() -> None:
    heading("Many parameter settings on one core, against a plain script")
    base, result = in_turns("plain_admission", "structure_of_admission", runs=3, script=OF_GRIDS)
    row("`structure` of one queue at 100 prices, against a truncation at 200", result, base, 5)
    base, result = in_turns("plain_priority", "check_of_priority", runs=3, script=OF_GRIDS)
    row("`check` of two queues at 5 costs, against a truncation at 90", result, base, 6)


def diagnoses() -> None:
    heading("A mistake without a name, against a pass")
    solvers = JOBS.with_name("unnamed_mistakes.py")
    cases = [
        ("Ten states", f"{solvers}:machine", "wrong", "right", 2),
        ("The standard offloading cases", "--standard", "wrong_offloading", "offloading", 3),
        ("The thorough offloading cases", "", "wrong_offloading", "offloading", 3),
    ]
    for name, subject, wrong, right, most in cases:
        line = f"-m mdpvalidate check {subject} --candidate {solvers}"
        failing = measure(f"{line}:{wrong}".split(), expected_status=1)
        row(name, failing, measure(f"{line}:{right}".split()), most)


def questions() -> None:
    heading("Other questions about the two-class queue")
    name = "A survey of 250,000 states at `T=inf`, against building and solving"
    row(name, job("survey"), job("survey_parts"), 3, 1.5)
    for horizon in ("1000", "inf"):
        base, result = in_turns(f"evaluate {horizon} solve", f"evaluate {horizon} policy", runs=3)
        row(f"Evaluating a stationary policy at `T={horizon}`, against solving", result, base, 1)


def exports() -> None:
    heading("Exports of `fig8`, against flattening and `scipy.sparse.save_npz`")
    for suffix in ("npz", "umb", "mat", "mtx", "drn", "tra"):
        most = 3 if suffix in ("npz", "umb") else math.inf
        row(f".{suffix}", job(f"export {suffix}"), job("save_npz"), most, 1.5)
    row("`compare` of the .npz and .umb, against loading both", job("compare"), job("load_both"), 5)


def tables() -> None:
    heading("Checking a table of `fig5`, against one of a quarter the rows")
    results = []
    for horizons in (1900, 7600):
        scenario = f"fig5 --set T={horizons}"
        table = f"--table table.csv --horizons 1:{horizons} --solver native"
        run_once(["-m", *f"mdpbuild solve {scenario} {table}".split()])
        results.append(command(f"mdpvalidate check {scenario} --candidate table.csv"))
    row("1,003,200 rows", results[1], results[0], 4.4, 1)


def samples() -> None:
    heading("`check --sample` on forty jobs")
    lines = "bare_sample 10000", "sample 1", "sample 1000", "sample 10000"
    bare, start, few, many = in_turns(*lines, runs=3, script=OF_PAPERS)
    allowed = Measure(bare.seconds + start.seconds / 2, 0, None)
    row("10,000 states, against the bare calls, less start-up", many, allowed, 2, 0.2)
    row("The same, against 1,000 states", many, few, 12)


def papers() -> None:
    heading("Constraints, indices, clocks and tuning")
    base, result = in_turns("constrained no", "constrained yes", script=OF_PAPERS)
    name = "Two-class queue under a constraint, against one plain solve"
    row(name, near(result, 8147.95195, 1e-8), base, 25)
    whole = run_once([str(OF_PAPERS), "highs"], patience := 10.5 * result.seconds)
    stopped = Measure(min(whole.seconds, patience), 0, None)
    row(f"The same, against HiGHS{', stopped' * (whole.value is None)}", result, stopped, 0.1)
    base, result = in_turns("markovianbandit", "indices", runs=1, script=OF_PAPERS)
    name = "Indices of 5,000 states, against markovianbandit"
    row(name, near(result, base.value, 1e-8), base, 1, 0.3)
    base, result = in_turns("seats build", "seats solve", runs=1, script=OF_PAPERS)
    row("Solving 500 seats over 900 stages, against building them", result, base, 1)
    base, result = in_turns("dual_sourcing solve", "dual_sourcing tune", script=OF_PAPERS)
    name = "Tuning the capped dual index over 140 combinations, against one solve"
    most = max(3, 3 / base.seconds)  # Three solves, or else three seconds.
    row(name, near(result, 23.120879121), near(base, 23.0714286, 1e-8), most)


def transitions() -> None:
    heading("Loading a table of transitions")
    in_turns("write_table 100000", "write_table 1000000", runs=1, script=OF_PAPERS)
    lines = "bare_table 1000000", "load_table 100000", "load_table 1000000"
    bare, few, many = in_turns(*lines, script=OF_PAPERS)
    row("A million rows, against `csv.reader` with its numbers converted", many, bare, 3)
    row("The same, against 100,000 rows", many, few, 12, round(12 * few.gigabytes, 2))


def proofs() -> None:
    heading("Proofs for all states and parameters, against a limit in seconds")
    listing = subprocess.check_output([sys.executable, str(OF_PROOFS), "names"], text=True)
    for name in listing.split():
        result = measure([str(OF_PROOFS), "prove", name])
        seconds = 3 if result.value == 1 else 30  # The value is the number of variables.
        row(f"`{name}`, against {seconds} s", result, Measure(seconds, 0, None), 1)


def growth() -> None:
    print("\n### Growth of `fig8`, from scenario to answer\n")
    print(
        "| N | T | native, seconds | peak GB | lean, seconds | peak GB |\n|--:|--:|--:|--:|--:|--:|"
    )
    sizes = [(size, 1000) for size in (5, 8, 10, 11, 12, 13)]
    for size, horizon in [*sizes, (10, 100), (10, 10**6), (10, 10**9)]:
        both = [job(f"{solver}_whole {size} {horizon}") for solver in ("native", "lean")]
        if not math.isclose(both[0].value or 0, both[1].value or 1, rel_tol=1e-9):
            sys.exit(f"disagreement at N={size}, T={horizon}: {both}")
        figures = " | ".join(f"{each.seconds:.2f} | {each.gigabytes:.2f}" for each in both)
        print(f"| {size} | {horizon:,} | {figures} |", flush=True)


def largest() -> None:
    heading("The largest job, against the peer")
    line = "mdpvalidate lean fig8 --set N=15"
    row(f"`{line}`", command(line), peer(), gigabytes=8)


GROUPS = {
    group.__name__: group
    for group in (
        solvers,
        long_run,
        stations,
        ordinary,
        files,
        building,
        checks,
        candidates,
        grids,
        diagnoses,
        questions,
        exports,
        tables,
        samples,
        papers,
        transitions,
        proofs,
        growth,
        largest,
    )
}

if __name__ == "__main__":
    folders = [Path(each).resolve() for each in sys.argv[1:] if each not in GROUPS]
    if not all((each / "queries.csv").is_file() for each in folders):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        for folder in folders:
            public_models(folder)
        for name in filter(GROUPS.__contains__, sys.argv[1:] or GROUPS):
            GROUPS[name]()
    sys.exit(f"\nMissed: {'; '.join(missed)}" if missed else 0)
