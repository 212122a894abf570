"""The offloading model's own lists of cases."""

from collections.abc import Sequence
from random import Random

from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario, to_max_deadline
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import Solver
from mdpvalidate.offloading import cases
from mdpvalidate.offloading.thorough import SIZES, every_size, for_tables
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.run.lists import CaseLists, apart


class ScenarioLists(CaseLists):
    """The standard, random and thorough cases, beside a scenario that the user names."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.family, ScenarioFamily)
        self.problem = problem
        self.family = problem.family
        self.is_named = problem.family.given is not None or bool(problem.changes)
        """Whether the user named a scenario. If not, the standard cases are meant."""

    def checked(
        self, named: Sequence[object], random: object, seed: int, thorough: bool | None
    ) -> dict[str, Sequence[Inquiry]]:
        if thorough is None:
            thorough = not self.is_named
        listed = cases.random_cases(random, seed)
        if not self.is_named:
            if named or self.family.box is not None or self.problem.discount is not None:
                raise InputError("states, a box and a discount add to a scenario, so name one")
            listed = cases.standard_cases() | listed
        groups = super().checked(named, 0, seed, False) if self.is_named else {}
        groups |= {name: [case] for name, case in listed.items()}
        return groups | {"thorough": every_size()} if thorough else groups

    def listed(self, random: object, seed: int, thorough: bool) -> list[Questions] | None:
        size = cases.SIZE
        if thorough:
            changes = dict(self.problem.changes)
            size = to_max_deadline(changes.pop("max_deadline", size))
            if changes or self.family.given is not None:
                raise InputError("--thorough brings its own scenarios, and takes only --set N=...")
        elif self.is_named:
            return None
        listed = for_tables(size) if thorough else [*cases.standard_cases().values()]
        return [*listed, *cases.random_cases(random, seed, [size]).values()]

    def sampled_starts(self, problem: Problem, generator: Random, count: int) -> list[Label]:
        """The fullest state of the box, and then others of every height and density."""
        if not (box := self.family.box):
            return []
        size = problem.parameters.max_deadline
        states: list[Label] = [(box,) * size]
        for _ in range(count):
            most = round((box + 1) ** generator.random())
            density = generator.choice([0.2, 0.5, 1])
            counts = (generator.randint(0, min(most, box)) for _ in range(size))
            states.append(tuple(each * (generator.random() < density) for each in counts))
        return states

    def known(self, tabled: Sequence[Questions]) -> dict[str, list[Questions]]:
        if self.is_named:
            return {}
        lists = {"standard cases": [*cases.standard_cases().values()]}
        size = tabled[0].problem.parameters.max_deadline
        if size in SIZES:
            lists["thorough cases"] = for_tables(size)
        return lists

    def recorded(self, case: AllStates, solver: Solver) -> Questions:
        return cases.recorded_questions(case, solver)

    def distance(self, first: Scenario, second: Scenario) -> float:
        """The horizon does not count."""
        pair = (first, second)
        return apart(*([s.p_a, s.mu, s.C_o, s.C_p, s.local_cost, s.batch, *s.p] for s in pair))
