"""The prover against plain value iteration, on random models.

For a larger sample than the tests take, give the first and the last seed:

    python tests/support/judging_proofs.py 100 300
"""

import runpy
import sys
import tempfile
from collections import Counter
from pathlib import Path

import mdpvalidate
from random_theorems import draw_model
from shapes_by_iteration import refuted

EXTENTS = {1: (25, 60), 2: (9, 20)}
"""By the number of variables: the largest value that is judged, and the horizon."""


def judge(seed, variables, folder):
    """For each claim of a random model, whether it survives value iteration, and is proved."""
    drawn = draw_model(seed, variables)
    path = Path(folder) / f"drawn_{variables}_{seed}.py"
    path.write_text(drawn.source)
    make = runpy.run_path(str(path))["make"]
    claims = drawn.claims()
    false = refuted(make, drawn.settings(), drawn.limits, claims, *EXTENTS[variables])
    # A survey tries every claim, and spends no time on counterexamples.
    domain = {name: (0, limit) for name, limit in drawn.limits.items()}
    report = mdpvalidate.prove(
        f"{path}:make",
        ranges=drawn.ranges,
        domain=domain,
        time_limit=600,
        proof=path.with_suffix(".tex"),  # Every proof that is found must also be writable.
    )
    status = {check.name: check.status for check in report.checks}
    return {claim: (claim not in false, status[claim] == "proved") for claim in claims}


def tally(verdicts):
    """How many claims there are of each (subject, is true, is proved)."""
    return Counter((claim.split()[0], *verdict) for claim, verdict in verdicts.items())


def share_proved(counts, subject):
    proved = counts[subject, True, True]
    return proved / (proved + counts[subject, True, False])


if __name__ == "__main__":
    counts = {1: Counter(), 2: Counter()}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
            for variables, found in counts.items():
                verdicts = judge(seed, variables, folder)
                found += tally(verdicts)
                for claim, (is_true, is_proved) in verdicts.items():
                    if is_true != is_proved:
                        outcome = "not proved" if is_true else "FALSE, AND PROVED"
                        print(f"seed {seed}, {variables} variables: {claim}: {outcome}", flush=True)
    print("(subject, is true, is proved): claims")
    for variables, found in counts.items():
        print(f"{variables} variables: {dict(sorted(found.items()))}")
