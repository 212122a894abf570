"""Proving claims about one symbolic model. A claim is proved only if the checker agrees."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

from mdpbuild.answers.actions import NO_ACTION, ActionIndex, Written
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label, is_number, label_text
from mdpvalidate.proving import candidates, goals, statements
from mdpvalidate.proving.certificates import (
    ActionGoal,
    Certificate,
    Inequality,
    MonotoneGoal,
    Tree,
)
from mdpvalidate.proving.checker import InvalidCertificate, check_certificate
from mdpvalidate.proving.induction import Search, cases_in
from mdpvalidate.proving.modelling import Modelled
from mdpvalidate.proving.obstacles import Obstacle
from mdpvalidate.proving.plain import Walk
from mdpvalidate.proving.reading import Lemma
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.results import ProofResult
from mdpvalidate.proving.trials import Trial
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.monotone import MonotonePolicy
from mdpvalidate.structure.optimal_action import OptimalAction
from mdpvalidate.structure.thresholds import Threshold
from mdpvalidate.structure.values import Convex, Monotone, Submodular

_VALUE_SHAPES: dict[type, dict[int, str]] = {
    Monotone: {-1: "increasing", 1: "decreasing"},
    Convex: {1: "convex", -1: "concave"},
    Submodular: {1: "submodular", -1: "supermodular"},
}
"""The shape that each class of claims stands for, by the claim's sign."""

_LEMMA_COST = 1.5
_ADVANTAGE_COST = 5


class Prover:
    """The claims share its candidates, and all the steps that it finds."""

    def __init__(
        self,
        modelled: Modelled,
        walks: Sequence[Walk],
        lemmas: Mapping[str, Lemma],
        claims: Sequence[Claim],
        reasoner: Reasoner,
    ) -> None:
        """`lemmas` are by their names. The `claims` bring further candidates of their own."""
        model = modelled.model
        self._model = model
        self._sizes = modelled.sizes
        self._trials = [Trial(model, each.plain, each.states) for each in walks]
        pool = candidates.standard_pool(model, modelled.lump_sums)
        for name, lemma in lemmas.items():
            pool[candidates.from_coefficients(name, model, *lemma, reasoner)] = _LEMMA_COST
        for claim in claims:
            if isinstance(claim, OptimalAction) and not lemmas:
                for each in candidates.advantages(model, self._action(claim), reasoner):
                    pool[each] = _ADVANTAGE_COST
        self._inequalities = {each.name: each for each in pool}
        self.search = Search(model, reasoner, pool)
        for each in self._inequalities.values():
            reasoner.deadline.check()
            if where := next(filter(None, (trial.violation(each) for trial in self._trials)), None):
                reason = f'"{each.name}" fails at {where}, so no induction can prove it'
                self.search.drop(each.name, reason)

    def prove(self, claim: Claim) -> ProofResult:
        """The proved claim. It raises `Obstacle` if the claim stays open."""
        certificate = self._trimmed(claim)
        try:
            check_certificate(certificate)
        except InvalidCertificate as fault:
            raise Obstacle(
                f"the checker does not accept the proof that was found: {fault}"
            ) from None
        for trial in self._trials:
            if where := trial.contradiction(certificate):
                raise AssertionError(f"{claim.name} was proved, and yet it fails at {where}")
        inequalities = [each.inequality for each in certificate.inductions]
        return ProofResult(
            name=claim.name,
            status="proved",
            cases=sum(len(case.steps) for tree in _trees(certificate) for case in cases_in(tree)),
            failures=0,
            worst=0.0,
            coverage="every state, finite horizon and parameter setting",
            statement=statements.statement(certificate),
            hypothesis=tuple(map(self._text, inequalities)),
            carries_over=statements.carries_over(certificate),
            certificate=certificate,
        )

    def _text(self, inequality: Inequality) -> str:
        return f"{inequality.name}: {candidates.inequality_text(self._model, inequality)}"

    def _trimmed(self, claim: Claim) -> Certificate:
        """A proof whose induction hypothesis has no inequality that it can easily do without."""
        search = self.search
        certificate = self._certificate(claim, search)
        for name in reversed(_names(certificate)):
            if name in _names(certificate) and search.reasoner.deadline.has_time:
                narrower = search.restricted(each for each in _names(certificate) if each != name)
                with suppress(Obstacle):
                    certificate = self._certificate(claim, narrower)
                    search = narrower
        return certificate

    def _certificate(self, claim: Claim, search: Search) -> Certificate:
        if isinstance(claim, OptimalAction):
            if self._may_have_two_names(self._action(claim)):
                raise Obstacle("an action that is a parameter may be equal to this one")
            action = self._action(claim)
            for trial in self._trials:
                if where := trial.action_fails(action):
                    raise Obstacle(f"it fails at {where}")
            return goals.prove_action(search, action)
        if type(claim) in _VALUE_SHAPES:
            shape = _VALUE_SHAPES[type(claim)][claim.sign]  # type: ignore[attr-defined]
            groups = itertools.combinations(claim.variables, 2 if "modular" in shape else 1)
            inequalities = [candidates.shaped(self._model, shape, group) for group in groups]
            return goals.prove_values(search, shape, claim.variables, inequalities)
        assert isinstance(claim, MonotonePolicy | Threshold)
        return self._of_policy(claim, search)

    def _of_policy(self, claim: MonotonePolicy | Threshold, search: Search) -> Certificate:
        ranks = self._ranks(claim, search)
        count = len(set(ranks.values()))
        if count < 2:
            raise goals.NoCase("the model has only one action")
        if isinstance(claim, MonotonePolicy):
            signs = self._possible_signs(ranks, [claim.sign], claim.variables)
            return goals.prove_monotone(search, claim.variables, ranks, signs, entry=claim.entry)
        if count > 2:
            raise Obstacle(
                f"the prover shows a threshold between two actions, and the model has "
                f"{count}. Try policy increasing or policy decreasing"
            )
        row = [tuple(k * (x in claim.variables) for x in self._model.variables) for k in range(3)]
        if search.stencil(row).is_empty:
            raise goals.NoCase(Threshold.why_empty)
        signs = self._possible_signs(ranks, [1, -1], claim.variables)
        return goals.prove_monotone(
            search, claim.variables, ranks, signs, is_threshold=True, entry=claim.entry
        )

    def _ranks(self, claim: MonotonePolicy | Threshold, search: Search) -> dict[Label, int]:
        is_threshold = isinstance(claim, Threshold)
        if claim.entry is not None:
            return goals.entry_ranks(self._model, claim.entry, self._sizes, is_threshold)
        order = goals.all_actions(self._model)
        if not is_threshold and len(order) > 1:
            order = goals.action_order(search, self._sizes)
        return {action: rank for rank, action in enumerate(order)}

    def _possible_signs(
        self, ranks: Mapping[Label, int], signs: Sequence[int], variables: Sequence[str]
    ) -> list[int]:
        """The directions that value iteration does not rule out. The others would waste time."""
        failures = {}
        for sign, trial, name in itertools.product(signs, self._trials, variables):
            if sign not in failures and (where := trial.order_fails(ranks, sign, name)):
                direction = "falls" if sign > 0 else "rises"
                failures[sign] = f"the optimal action {direction} in {name} at {where}"
        if len(failures) == len(signs):
            raise Obstacle(", and ".join(failures.values()))
        return [sign for sign in signs if sign not in failures]

    def _may_have_two_names(self, action: Label) -> bool:
        """Whether a state may have the action under another name, as it may have `speed` as 1."""
        if action not in self._sizes:
            return bool(self._sizes)
        lacking = (each for each in goals.listed_actions(self._model) if action not in each)
        return any(is_number(other) or other in self._sizes for each in lacking for other in each)

    def _action(self, claim: OptimalAction) -> Label:
        actions = goals.all_actions(self._model)
        place = ActionIndex(actions).find(Written(claim.action))
        if place == NO_ACTION:
            listed = ", ".join(map(label_text, actions))
            raise InputError(f"{claim.name}: the model has no such action, only {listed:.200}")
        return actions[place]


def why_unprovable(claim: Claim, variables: Sequence[str], modes: Collection[str]) -> str | None:
    """Why the prover does not take up a claim, whatever the model's code is."""
    kinds = (*_VALUE_SHAPES, MonotonePolicy, Threshold, OptimalAction)
    if type(claim) not in kinds:
        return "the prover does not handle this kind of claim"
    if not set(claim.variables) <= set(variables):
        return "the prover compares states, and not parameter settings or horizons"
    if any(name in modes for name in claim.variables):
        return "the prover compares states along whole numbers, and not strings or enum members"
    return None


def survey_texts(variables: Sequence[str], actions: Sequence[Label]) -> list[str]:
    """Every claim that the prover could prove of a model."""
    shapes = ["value increasing", "value decreasing", "value convex", "value concave"]
    texts = [f"{shape} in {name}" for shape in shapes for name in variables]
    for pair in itertools.combinations(variables, 2):
        texts += [f"value {kind}modular in {','.join(pair)}" for kind in ("sub", "super")]
    if len(actions) > 1:
        shapes = ["increasing", "decreasing", "threshold"]
        texts += [f"policy {shape} in {name}" for shape in shapes for name in variables]
        texts += [f"action {label_text(action)} optimal" for action in actions]
        length = min(len(action) if isinstance(action, tuple) else 0 for action in actions)
        for entry, shape, name in itertools.product(range(length), shapes, variables):
            texts.append(f"policy[{entry}] {shape} in {name}")
    return texts


def _names(certificate: Certificate) -> list[str]:
    return [each.inequality.name for each in certificate.inductions]


def _trees(certificate: Certificate) -> list[Tree]:
    trees = [tree for each in certificate.inductions for tree in (each.base, each.step)]
    goal = certificate.goal
    if isinstance(goal, MonotoneGoal):
        trees += goal.trees
    elif isinstance(goal, ActionGoal):
        trees.append(goal.tree)
    return trees
