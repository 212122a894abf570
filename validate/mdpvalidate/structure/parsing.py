"""Reading a claim, and listing those that a survey tries."""

import difflib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import combinations
from typing import Any

from mdpbuild._support.usercode import is_reference, load_object
from mdpbuild.errors import InputError
from mdpvalidate.structure.action_values import SubmodularQ
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.entries import tuple_length
from mdpvalidate.structure.monotone import MonotonePolicy
from mdpvalidate.structure.optimal_action import OptimalAction
from mdpvalidate.structure.policies import PolicyClaim
from mdpvalidate.structure.scope import Scope
from mdpvalidate.structure.thresholds import ReorderPoint, Threshold
from mdpvalidate.structure.users import Graph, UserClaim
from mdpvalidate.structure.values import Convex, Directional, KConvex, Monotone, Submodular

Given = str | Callable[..., Any]
"""A claim in words, `file.py:name`, or a function."""

Named = Mapping[str, Callable[[str], Claim]]
"""Claims that are known by a name. Each is made from the name as it was typed."""

_SHAPES: dict[str, tuple[Callable[..., Claim], str]] = {
    "value increasing": (partial(Monotone, is_increasing=True), "one or more"),
    "value decreasing": (partial(Monotone, is_increasing=False), "one or more"),
    "value convex": (partial(Convex, sign=1), "one or more"),
    "value concave": (partial(Convex, sign=-1), "one or more"),
    "value submodular": (partial(Submodular, sign=1), "two or more"),
    "value supermodular": (partial(Submodular, sign=-1), "two or more"),
    "value multimodular": (partial(Directional, sign=1, is_multimodular=True), "two or more"),
    "value L-natural convex": (partial(Directional, sign=1, is_multimodular=False), "two or more"),
    "value L-natural concave": (
        partial(Directional, sign=-1, is_multimodular=False),
        "two or more",
    ),
    "q submodular": (partial(SubmodularQ, sign=1), "one or more"),
    "q supermodular": (partial(SubmodularQ, sign=-1), "one or more"),
    "policy increasing": (partial(MonotonePolicy, is_increasing=True), "one or more"),
    "policy decreasing": (partial(MonotonePolicy, is_increasing=False), "one or more"),
    "policy threshold": (Threshold, "one"),
    "policy (s,S)": (ReorderPoint, "one"),
}
"""Each shape's class, and how many variables it takes: "one", "one or more" or "two or more".

A survey, which is `structure` without a claim, tries every row. The help in `cli/structure.py`
lists the shapes by hand, and a test compares the two.
"""

_K_CONVEX = re.compile(r"value (\S+)-(convex|concave)", re.IGNORECASE)
_ENTRY = re.compile(r"policy ?\[ ?([^\]]*?) ?\] ?(.*)", re.IGNORECASE)

_OPTIMAL_ACTION = re.compile(r"action (.+) optimal", re.IGNORECASE)

_OPPOSITES = {"increasing": "decreasing", "convex": "concave", "submodular": "supermodular"}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}


def to_claim(given: Given, named: Named, graph: Graph = None) -> Claim:
    """The claim that a user's text or function stands for. Spacing and case of words are free."""
    if callable(given):
        return UserClaim(getattr(given, "__name__", type(given).__name__), given, graph)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a claim is text or a function, not {given!r:.60}")
    name = given if isinstance(given, str) else os.fspath(given)
    if is_reference(name):
        return UserClaim(name, load_object(name), graph)
    words = re.sub(r" ?, ?", ",", " ".join(name.split()))
    key = words.lower().replace(" ", "")
    if key in named:
        return named[key](name)
    if match := _OPTIMAL_ACTION.fullmatch(" ".join(name.split())):
        return OptimalAction(name, match[1])
    shape, _, listed = words.partition(" in ")
    variables = listed.split(",") if listed else []
    entry = None
    if match := _ENTRY.fullmatch(shape):
        entry = _to_entry(match[1], name)
        shape = f"policy {match[2]}"
    known = {each.lower(): each for each in _SHAPES}
    make: Callable[..., Claim]
    if match := _K_CONVEX.fullmatch(shape):
        sign = 1 if match[2].lower() == "convex" else -1
        make = partial(KConvex, sign=sign, size=match[1])
        needed = "one or more"
    elif shape.lower() in known:
        make, needed = _SHAPES[known[shape.lower()]]
    else:
        raise _unknown(name, shape, listed, named)
    has_right_count = {
        "one": len(variables) == 1,
        "one or more": len(variables) >= 1,
        "two or more": len(variables) >= 2,
    }
    if not has_right_count[needed] or len(set(variables)) < len(variables):
        example = f"{shape} in {'a,b' if needed == 'two or more' else 'n'}"
        noun = "variable" if needed == "one" else "distinct variables"
        raise InputError(f"the claim {name[:80]!r} needs {needed} {noun}, as in {example!r}")
    claim = make(name, variables)
    if isinstance(claim, PolicyClaim):
        claim.entry = entry
    return claim


def _to_entry(text: str, name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,6}", text):
        raise InputError(
            f"the claim {name[:80]!r} needs the number of an entry, from 0, as in policy[0]"
        )
    return int(text)


def _unknown(name: str, shape: str, listed: str, named: Named) -> InputError:
    known = [*_SHAPES, "value K-convex", "action A optimal", *named]
    nearest = difflib.get_close_matches(shape.lower()[:100], known, n=1, cutoff=0.7)
    hint = ""
    if nearest:
        (meant,) = nearest
        if meant not in (*named, "action A optimal"):
            meant += f" in {listed[:60] or 'n'}"
        hint = f" Did you mean {meant!r}?"
    elif "index" in shape.lower():
        hint = " For indexability, use mdpbuild index."
    return InputError(
        f"unknown claim {name[:80]!r}.{hint} The claims are {', '.join(known)}, and file.py:name."
    )


def mirror_of(name: str) -> str:
    """The claim that says the opposite."""
    return " ".join(_OPPOSITES.get(word, word) for word in name.split(" "))


def survey_claims(scope: Scope, named: Named) -> list[Claim]:
    """Every claim that fits the model's variables and actions."""
    claims = (to_claim(each, named) for each in [*_shapes_in(scope), *named])
    fitting = [claim for claim in claims if claim.fits(scope)]
    if not fitting:
        raise InputError(
            "a survey needs a variable that is a whole number, and these states look like "
            f"{scope.text(0)}. Give a claim of your own, as --claim file.py:name."
        )
    return fitting


def _shapes_in(scope: Scope) -> Iterator[str]:
    variables = scope.coordinates.numeric
    for shape, (_, needed) in _SHAPES.items():
        for chosen in combinations(variables, 2 if needed == "two or more" else 1):
            claim = f"{shape} in {','.join(chosen)}"
            yield claim
            if shape.startswith("policy "):
                for entry in range(tuple_length(scope)):
                    yield claim.replace("policy", f"policy[{entry}]", 1)
