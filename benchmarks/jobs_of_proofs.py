"""Jobs for `mdpvalidate.prove`, in the form of jobs.py. The argument `names` lists the theorems."""

import runpy
import sys
from pathlib import Path
from typing import Any

from jobs import Timed, main

import mdpvalidate
from mdpbuild import Model

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def shop(service: float = 1.25, price: float = 20) -> Model:
    """The tutorial's model."""

    def rates(n: int, action: str) -> Any:
        if action == "admit":
            yield 1, n + 1, price
        if n > 0:
            yield service, n - 1, 0

    return Model.from_rates(
        start=0,
        actions=lambda n: ["admit", "reject"],
        rates=rates,
        running=lambda n, action: -n,
        maximize=True,
        variables=["n"],
    )


THEOREMS: dict[str, dict[str, Any]] = {
    "machine": {
        "source": f"{EXAMPLES}/machine.py:make",
        "claims": ["value increasing in wear", "value concave in wear", "policy threshold in wear"],
        "ranges": {"price": (0, None), "risk": (0, 1)},
    },
    "shop": {
        "source": shop,
        "claims": ["value concave in n", "policy threshold in n"],
        "ranges": {"service": (0, None), "price": (0, None)},
    },
    "age": {
        "source": f"{EXAMPLES}/age.py:make",
        "claims": ["value increasing in age", "value concave in age", "policy threshold in age"],
        "ranges": {"price": (0, None), "success": (0, 1)},
    },
    "speeds": {
        "source": f"{EXAMPLES}/speeds.py:make",
        "claims": ["value convex in n", "policy increasing in n"],
        "ranges": {"arrival": (0, None), "holding": (0, None)},
    },
    **runpy.run_path(f"{EXAMPLES}/theorems.py")["THEOREMS"],
}


def prove(name: str) -> Timed:
    """The time includes the import of z3 and HiGHS. The value is the number of variables."""

    def run() -> float:
        report = mdpvalidate.prove(**THEOREMS[name])
        assert report.passed, report
        return len(report.domain)

    return run


if __name__ == "__main__":
    if sys.argv[1:] == ["names"]:
        print(*THEOREMS)
    else:
        main(globals())
