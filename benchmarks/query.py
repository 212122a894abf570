"""Answers one row of a folder's queries.csv. `python query.py TOOL FOLDER NUMBER` prints JSON.

The tool is storm or mdpbuild, and only that one is imported, so the process's peak memory is its
own. Reading the model is not timed.
"""

import csv
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path


def queries(folder: Path) -> list[dict[str, str]]:
    with open(folder / "queries.csv", newline="") as stream:
        return list(csv.DictReader(stream))


def with_storm(file: Path, query: dict[str, str]) -> Callable[[], float]:
    import stormpy

    model, settings = stormpy.build_model_from_umb(str(file)), stormpy.Environment()
    settings.solver().force_soundness = True
    formula, start = stormpy.parse_property(query["storm"]), model.initial_states[0]

    def run() -> float:
        result = stormpy.model_checking(model, formula, environment=settings)
        return result.get_finite_value_vector()[start]

    return run


def with_mdpbuild(file: Path, query: dict[str, str]) -> Callable[[], float]:
    import mdpbuild
    from mdpbuild.formats.kinds import NO_REWARDS

    # Importing is not timed, and the first solve imports what it needs.
    solve, rewards = mdpbuild.solve, query["rewards"] or NO_REWARDS
    solve(mdpbuild.from_toolbox([[[0, 1], [1, 0]]], [1, 2]), math.inf, "native")
    mdp = mdpbuild.load(file, rewards=rewards, maximize=query["direction"] == "max")
    aim = {"goal": query["goal"], "probability": not query["rewards"]}
    avoid = f"!{query['stay_in']}" if query["stay_in"] else None

    def run() -> float:
        solution = solve(mdp, math.inf, "native", avoid=avoid, **aim)
        low, high = solution.bounds()
        assert high - low <= 1e-6 * low, (low, high)
        return solution.value()

    return run


if __name__ == "__main__":
    tool, folder, number = sys.argv[1:]
    row = queries(Path(folder))[int(number)]
    timed = globals()[f"with_{tool}"](Path(folder, row["file"]), row)
    started = time.perf_counter()
    value = timed()
    print(json.dumps({"seconds": time.perf_counter() - started, "value": value}))
