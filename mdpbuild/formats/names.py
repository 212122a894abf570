"""Names for actions and variables, in formats that do not take every label as it is."""

import re
from collections.abc import Iterable, Mapping

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import label_positions

# PRISM takes none of the words of its language as a name.
_KEYWORDS = re.compile(
    r"[ACEFGIPRSUWX]|[PR]m(in|ax)(min|max)?|bool|clock|const|ctmc|ctmdp|double|dtmc|false|filter"
    r"|formula|func|global|int|label|lts|(min|max){1,2}|mdp|nondeterministic|observable|of|po?mdp|po?pta"
    r"|probabilistic|prob|pta|rate|stochastic|true|__NOLABEL__"
    r"|(end)?(init|invariant|module|observables|rewards|system)"
)


def identifier(label: Label, prefix: str = "a") -> str:
    """`label` as a name in PRISM's language, such as `a3` or `order_more`."""
    text = label_text(label)
    text = re.sub(r"\W+", "_", text[1:-1] if isinstance(label, tuple) else text, flags=re.ASCII)
    if not text or text[0].isdigit():
        return prefix + text
    return f"{text}_" if _KEYWORDS.fullmatch(text) else text


def distinct(names: Iterable[str]) -> list[str]:
    """`names`, with a number after each one that has come before."""
    taken: dict[str, None] = {}
    for position, name in enumerate(names):
        while name in taken:
            name = f"{name}_{position}"
        taken[name] = None
    return list(taken)


def variable_names(states: States) -> list[str]:
    """The names of the integer variables. Other states are numbered, and have none."""
    return distinct(
        identifier(name, "x") for name in states.variables if states.vectors is not None
    )


def named_labels(mdp: MDP) -> dict[str, Array]:
    """The states of each label, under a name that Storm and PRISM take."""
    labels = label_positions(mdp)
    return dict(
        zip(distinct(identifier(name, "l") for name in labels), labels.values(), strict=True)
    )


def labels_by_state(labels: Mapping[str, Iterable[int]]) -> dict[int, str]:
    """For each state that has labels, in order, their names with a space before each."""
    texts: dict[int, str] = {}
    for name, states in labels.items():
        for state in states:
            texts[int(state)] = f"{texts.get(int(state), '')} {name}"
    return dict(sorted(texts.items()))


def read_name(name: str) -> Label | None:
    """The label that an action's name in a file stands for, or None if the action has no name."""
    if name in ("", "__NOLABEL__"):
        return None
    return int(name) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) else name
