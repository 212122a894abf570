"""A machine that has no memory left for a factorisation says so, and does not spin."""

import subprocess
import sys

import pytest

PROGRAM = """
import math, resource, sys
import numpy as np
import scipy.sparse.csgraph, scipy.sparse.linalg
import mdpbuild, mdpbuild.solvers.long_run.solving, mdpbuild.solvers.native

def step(cells):
    for move in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        yield mdpbuild.Outcome((cells + move) % 60, 0.25, cells[:, 0], action=0)

mdp = mdpbuild.build(mdpbuild.Model(start=(0, 0), decision=step))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + int(sys.argv[1]) * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
try:
    print(round(mdpbuild.solve(mdp, math.inf, "native").average(), 6))
except MemoryError:
    print("out of memory")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads and limits the address space")
@pytest.mark.parametrize(
    ("megabytes", "allowed"), [(25, {"out of memory", "29.5"}), (400, {"29.5"})]
)
def test_a_solve_under_a_cap_on_memory_ends(megabytes, allowed):
    command = [sys.executable, "-c", PROGRAM, str(megabytes)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] in allowed
