"""Naor's queue: each customer who is admitted pays a reward, and costs `holding` while there.

mdpbuild evaluate examples/admission.py:make --policy optimal examples/admission.py:short_queue
mdpbuild sweep examples/admission.py:make --vary reward=5:30:5 -o rewards.csv
"""

import mdpbuild


def make(arrival=1.0, service=1.25, reward=20, holding=1, room=30):
    def actions(n):
        return ["admit", "refuse"] if n < room else ["refuse"]

    def rates(n, action):
        if action == "admit":
            yield arrival, n + 1, {"admitted": 1}
        if n > 0:
            yield service, n - 1, 0

    return mdpbuild.Model.from_rates(
        0,
        actions,
        rates,
        running=lambda n, action: {"present": n},
        weights={"admitted": reward, "present": -holding},
        maximize=True,
        variables=["n"],
    )


def short_queue(parameters, n, horizon):
    return "admit" if n < 3 else "refuse"


def selfish(p, n, horizon):
    """A customer joins if the reward covers the cost of their own stay."""
    return "admit" if n < p.room and p.reward >= p.holding * (n + 1) / p.service else "refuse"
