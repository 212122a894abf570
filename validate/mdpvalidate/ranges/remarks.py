"""Keeping a report short, when each of hundreds of settings has added a sentence to it."""

import re
from collections.abc import Iterable

_FIGURE = re.compile(r"-?\d[\d,./]*(e[-+]?\d+)?s?")


def each_kind_once(texts: Iterable[str]) -> tuple[str, ...]:
    """Of the texts that differ only in their figures, the first. It says that there are others.

    >>> each_kind_once(["The box is 0:20.", "It was asked.", "The box is 0:40."])
    ('The box is 0:20 (at one of the settings).', 'It was asked.')
    """
    kinds: dict[str, list[str]] = {}
    for text in texts:
        kinds.setdefault(_FIGURE.sub("", text), []).append(text)
    return tuple(_marked(first) if others else first for first, *others in kinds.values())


def _marked(text: str) -> str:
    ending = "." if text.endswith(".") else ""
    return f"{text.removesuffix('.')} (at one of the settings){ending}"
