"""Reading one table as a policy and as a candidate."""

import math
from pathlib import Path

from mdpbuild.answers.actions import ActionIndex
from mdpbuild.errors import unwarned
from mdpbuild.matrices.labels import RandomisedAction
from mdpbuild.policies.instance import instance_of
from mdpbuild.policies.table import rows_by_horizon
from mdpbuild.sources import to_problem
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.table.reading import read_table


def actions_in(label):
    return [action for action, _ in label] if isinstance(label, RandomisedAction) else [label]


def assert_read_the_same(source, table):
    """Both find the same action for each state that the model reaches, at each horizon."""
    job = to_problem(source)
    instance = instance_of(job)
    states, index = instance.mdp.states, ActionIndex(instance.mdp.actions)
    with unwarned():
        followed = rows_by_horizon(
            table.read_bytes() if isinstance(table, Path) else table, instance
        )
        candidate = read_table(table, subject_of(job).columns, own_precision=True)
    as_policy = {
        (states[row.state], instance.horizon if left == math.inf else left, index.find(row.action))
        for left, rows in followed.items()
        for row in rows
    }
    as_candidate = {
        (state, answers.horizon, index.find(action))
        for questions in candidate.inquiries
        for answers in candidate.answer(questions)
        for row, state in enumerate(answers.states.take(answers.state))
        if state in states and answers.horizon and answers.label(row) is not None
        for action in actions_in(answers.label(row))
    }
    assert as_policy == as_candidate != set()
