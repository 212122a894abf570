"""Times mdpbuild beside pymdptoolbox, QuantEcon and Storm in one run, and checks that all agree.

python benchmarks/run.py [GROUP]...

The groups are solvers, checks, candidates, exports, tables, growth and largest; the default is all.
Each job runs in a process of its own, and one under 3 s five times, of which the median counts. The
exit status is 1 if a target is missed. It needs the `test` extra and a POSIX system.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

JOBS = Path(__file__).resolve().with_name("jobs.py")
J_1000 = {5: 105.208756516, 8: 78.929553777, 10: 70.958658809, 12: 65.760397694}
"""Of `fig8`'s empty state by N, from other programs."""

missed: list[str] = []


@dataclass(frozen=True)
class Measure:
    seconds: float
    gigabytes: float
    value: float | None


def run_once(arguments: list[str]) -> Measure:
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
    assert process.stdout
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        sys.exit(f"{' '.join(arguments)} failed:\n{output}")
    report = json.loads(output) if output.startswith("{") else {}
    value = report.get("results", [report])[0].get("value")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measure(report.get("seconds", seconds), peak / 1e9, value)


def measure(arguments: list[str]) -> Measure:
    runs = [run_once(arguments)]
    if runs[0].seconds < 3:
        runs += [run_once(arguments) for _ in range(4)]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


@cache
def job(line: str) -> Measure:
    return measure([str(JOBS), *line.split()])


@cache
def command(line: str) -> Measure:
    return measure(["-m", *line.split()])


def agreed(result: Measure, size: int = 10) -> Measure:
    if result.value is None or abs(result.value - J_1000[size]) > 1e-9:
        sys.exit(f"disagreement at N={size}: {result.value} against {J_1000[size]}")
    return result


@cache
def peer() -> Measure:
    """The faster of QuantEcon and Storm, on ready-made flat matrices."""
    job("export npz"), job("export umb")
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
    row("native, from scenario to answer", agreed(job("native_whole")), base, 1 / 20)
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


def exports() -> None:
    heading("Exports of `fig8`, against flattening and `scipy.sparse.save_npz`")
    for suffix in ("npz", "umb", "mat", "mtx", "drn", "tra"):
        most = 3 if suffix in ("npz", "umb") else math.inf
        row(f".{suffix}", job(f"export {suffix}"), job("save_npz"), most, 1.5)


def tables() -> None:
    heading("Checking a table of `fig5`, against one of a quarter the rows")
    results = []
    for horizons in (1900, 7600):
        scenario = f"fig5 --set T={horizons}"
        table = f"--table table.csv --horizons 1:{horizons} --solver native"
        run_once(["-m", *f"mdpbuild solve {scenario} {table}".split()])
        results.append(command(f"mdpvalidate check {scenario} --candidate table.csv"))
    row("1,003,200 rows", results[1], results[0], 4.4, 1)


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
    for group in (solvers, checks, candidates, exports, tables, growth, largest)
}

if __name__ == "__main__":
    if not GROUPS.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        for name in sys.argv[1:] or GROUPS:
            GROUPS[name]()
    sys.exit(f"\nMissed: {'; '.join(missed)}" if missed else 0)
