"""Small models and model files for the tests of formats, with values worked out apart from them."""

import io
import json
import tarfile
import warnings
from fractions import Fraction
from functools import cache

import numpy as np

import mdpbuild
from mdpbuild._support.usercode import load_object
from places import EXAMPLES

READABLE = [".npz", ".mat", ".drn", ".tra", ".umb"]

# A pump: {state: {action: [(probability, next state, cost)]}}.
PUMP = {
    0: {"run": [("0.9", 0, 1), ("0.1", 1, 1)], "rest": [("1", 0, "1.5")]},
    1: {"run": [("0.25", 1, 2), ("0.75", 2, 2)], "mend": [("1", 0, 4)]},
    2: {"mend": [("0.5", 0, "7.25"), ("0.5", 2, "7.25")]},
}

PUMP_DRN = """\
@type: MDP
@value_type: double
@parameters

@reward_models
cost
@nr_states
3
@nr_choices
5
@model
state 0 [0] init
//[wear=0 & on=1]
\taction run [1.0]
\t\t0 : 0.9
\t\t1 : 0.1
\taction rest [1.5]
\t\t0 : 1.0
state 1 [0]
//[wear=1 & on=1]
\taction run [2.0]
\t\t1 : 0.25
\t\t2 : 0.75
\taction mend [4.0]
\t\t0 : 1.0
state 2 [0]
//[wear=-1 & on=0]
\taction mend [7.25]
\t\t0 : 0.5
\t\t2 : 0.5
"""

PUMP_PRISM = {
    ".tra": """\
3 5 8
0 0 0 0.9 run
0 0 1 0.1 run
0 1 0 1.0 rest
1 0 1 0.25 run
1 0 2 0.75 run
1 1 0 1.0 mend
2 0 0 0.5 mend
2 0 2 0.5 mend
""",
    ".trew": """\
# Reward structure "cost"
# Transition rewards
3 5 8
0 0 0 1.0
0 0 1 1.0
0 1 0 1.5
1 0 1 2.0
1 0 2 2.0
1 1 0 4.0
2 0 0 7.25
2 0 2 7.25
""",
    ".sta": "(wear,on)\n0:(0,1)\n1:(1,1)\n2:(-1,0)\n",
    ".lab": '0="init" 1="deadlock"\n0: 0\n',
}

PUMP_PEXP = "\n".join(
    [
        f"# Transitions (MDP)\n{PUMP_PRISM['.tra']}",
        f"# States\n{PUMP_PRISM['.sta']}",
        '# Labels\n0="init" 1="deadlock" 2="worn"\n0: 0\n1: 2\n2: 2\n',
        '# Reward structure "cost"\n# State rewards\n3 1\n2 0.5\n',
        PUMP_PRISM[".trew"],
        "# Reward structure\n# State rewards\n3 3\n0 1\n1 1\n2 1\n",
        "# Reward structure\n# Transition rewards\n3 5 0\n",
    ]
)

PUMP_STATES = [(0, 1), (1, 1), (-1, 0)]


def table_values(table, horizon, best=min, discount=1, terminal=None, extra=None):
    """Each state's value in fractions, by plain recursion. `extra` is paid for being in a state."""

    @cache
    def value(state, left):
        if not left:
            return Fraction((terminal or {}).get(state, 0))
        return Fraction((extra or {}).get(state, 0)) + best(
            sum(Fraction(p) * (Fraction(c) + discount * value(s, left - 1)) for p, s, c in outcomes)
            for outcomes in table[state].values()
        )

    return [value(state, horizon) for state in table]


def table_mdp(table, starts=(), **options):
    def outcomes(state, action):
        return [(Fraction(p), s, Fraction(c)) for p, s, c in table[state][action]]

    model = mdpbuild.Model.from_functions(next(iter(table)), table.get, outcomes, **options)
    return mdpbuild.build(model, starts)


def example(name):
    return mdpbuild.build(load_object(f"{EXAMPLES / name}.py:model"))


def values(mdp, horizon=5, solver="native"):
    return mdpbuild.solve(mdp, horizon, solver, early_stop=False).values().tolist()


def write_pump(folder, suffix, old="", new=""):
    """Write the pump as text, with one change to the file with `suffix`. Returns what to load."""
    texts = {".drn": PUMP_DRN} if suffix == ".drn" else dict(PUMP_PRISM)
    assert old in texts[suffix]
    texts[suffix] = texts[suffix].replace(old, new, 1)
    for each, text in texts.items():
        (folder / f"pump{each}").write_text(text)
    return folder / ("pump.drn" if suffix == ".drn" else "pump.tra")


def export_quietly(mdp, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mdpbuild.InputWarning)
        return mdpbuild.export(mdp, path)


def tar_members(path):
    with tarfile.open(path) as archive:
        files = {each.name: archive.extractfile(each).read() for each in archive if each.isfile()}
    return {**files, "index.json": json.loads(files["index.json"])}


def write_tar(path, members, mode="w"):
    with tarfile.open(path, mode) as archive:
        for name, contents in members.items():
            if isinstance(contents, dict):
                contents = json.dumps(contents).encode()
            data = contents.tobytes() if isinstance(contents, np.ndarray) else contents
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path
