"""What a certificate's goal says, and how it follows from the lemma."""

from collections.abc import Iterator

from mdpvalidate.proving.certificates import ActionGoal, Certificate, MonotoneGoal, ValueGoal
from mdpvalidate.proving.checker_forms import shifted
from mdpvalidate.proving.checker_steps import Leaf
from mdpvalidate.proving.writing.arguments import Writer, cases, extent, left_side, policy_steps
from mdpvalidate.proving.writing.blocks import Block, Words, listed, paragraph, words
from mdpvalidate.proving.writing.formulas import AT_LEAST, EMPTY, action, name

_WEAK_SENSE = {"increasing": "nondecreasing", "decreasing": "nonincreasing"}


def statement(writer: Writer, certificate: Certificate) -> Words:
    notation = writer.notation
    goal = certificate.goal
    always = words("For all such parameters and every {},", notation.time + AT_LEAST + "0")
    if not notation.model.parameters:
        always = words("For every {},", notation.time + AT_LEAST + "0")
    if isinstance(goal, ValueGoal):
        inequalities = [
            words(
                "{} {}",
                left_side(notation, each.inequality) + AT_LEAST + "0",
                extent(notation, each.inequality.offsets),
            )
            for each in certificate.inductions
            if each.inequality.name in goal.inequalities
        ]
        if goal.shape == "lemma":
            return words("{} {}.", always, listed(inequalities))
        return words(
            "{} {} is {} in {}: {}.",
            always,
            notation.value.sub(notation.time),
            _WEAK_SENSE.get(goal.shape, goal.shape),
            listed([name(each) for each in goal.variables]),
            listed(inequalities),
        )
    horizon = words("{} with {} steps to go,", always, notation.next_time)
    if isinstance(goal, ActionGoal):
        template = "{} the action {} is optimal in every state that has it."
        return words(template, horizon, action(goal.action))
    order = (EMPTY + " < ").join(map(action, goal.order))
    template = "Order the actions as {}. {} the {} optimal action is {} in {}"
    if goal.entry is not None:
        template = (
            f"Compare actions by their entry {goal.entry} alone, counted from 0, in the order "
            "{}. {} that entry of the {} optimal action is {} in {}"
        )
    template = (
        template
        + (", among the states in which the process has not ended." if _has_ends(writer) else ".")
        + (" So it changes at most once: it is a threshold policy." if goal.is_threshold else "")
    )
    return words(
        template,
        order,
        horizon,
        "largest" if goal.ties == 1 else "smallest",
        "nondecreasing" if goal.sign == 1 else "nonincreasing",
        listed([name(each) for each in goal.variables]),
    )


def _has_ends(writer: Writer) -> bool:
    return any(path.is_end for path in writer.notation.model.paths)


def proof(writer: Writer, certificate: Certificate) -> Iterator[Block]:
    goal = certificate.goal
    if isinstance(goal, ValueGoal):
        parts = listed([f"({writer.labels[each]})" for each in goal.inequalities])
        yield paragraph("This is {} of the lemma.", parts)
    elif isinstance(goal, ActionGoal):
        yield from _proof_of_action(writer, goal)
    else:
        yield from _proof_of_monotone_policy(writer, goal)


def _proof_of_action(writer: Writer, goal: ActionGoal) -> Iterator[Block]:
    shown = action(goal.action)
    yield paragraph("We show that where another action is optimal, {} is no worse.", shown)

    def argue(leaf: Leaf) -> Iterator[Block]:
        if goal.action not in leaf.sites[0].q:
            yield Block("item", words("The state does not have the action {}.", shown))
        elif not leaf.case.steps:
            yield Block("item", words("The state has no other action."))
        else:
            yield from policy_steps(writer, leaf)

    yield from cases(writer, [(0,) * len(writer.notation.model.domain)], goal.tree, argue)


def _proof_of_monotone_policy(writer: Writer, goal: MonotoneGoal) -> Iterator[Block]:
    notation = writer.notation
    model = notation.model
    change = "falls" if goal.sign == 1 else "rises"

    def argue(leaf: Leaf) -> Iterator[Block]:
        if any(site.path.is_end for site in leaf.sites):
            yield Block("item", words("The process has ended in one of the states."))
        elif not leaf.case.steps:
            yield Block("item", words("The two states have no pair of actions that {}.", change))
        else:
            yield from policy_steps(writer, leaf)

    for variable, tree in zip(goal.variables, goal.trees, strict=True):
        step = tuple(int(each == variable) for each in model.variables)
        offsets = [(0,) * len(step), step]
        yield paragraph(
            "Compare the states {} and {}, {}. Suppose that the {} optimal action {} from the "
            "first to the second. For each such pair of actions we reach a contradiction: either a "
            "{} action is optimal too, or the two are not both optimal. A difference in square "
            "brackets is at least 0 by the optimality of one of its actions.",
            notation.state(model.state),
            notation.state(shifted(model.state, step)),
            extent(notation, offsets),
            "largest" if goal.ties == 1 else "smallest",
            change,
            "larger" if goal.ties == 1 else "smaller",
        )
        yield from cases(writer, offsets, tree, argue)
    if _has_ends(writer):
        yield paragraph(
            "No end state lies between two other states, so it is enough to compare neighbours."
        )
