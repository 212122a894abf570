"""The work behind one row, as it is sent to a worker."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import asdict, dataclass

from mdpbuild.errors import InputError, describe
from mdpbuild.limits import Limits, use_limits
from mdpbuild.offloading.evaluation import Evaluation, evaluate_each
from mdpbuild.offloading.policies import Problem, to_policy


@dataclass(frozen=True)
class Job:
    """`number` is the position of the row, and `source` the contents of the policy's file."""

    number: int
    problem: Problem
    policy: str
    source: bytes | None
    limits: Limits


Outcome = Evaluation | str
"""A row's figures, or why it has none."""

Outcomes = Generator[tuple[int, Outcome], None, None]
"""Outcomes as they finish, each after the number of its job. Closing it stops the work."""

Runner = Callable[[Iterable[Job]], Outcomes]


def compute(job: Job) -> Outcome:
    try:
        with use_limits(**asdict(job.limits)):
            (result,) = evaluate_each(job.problem, [to_policy(job.policy, job.source)])
    except InputError as error:
        return str(error)
    except Exception as error:
        return describe(error)
    return result
