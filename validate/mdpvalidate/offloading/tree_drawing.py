"""Laying out a part of the adjacency tree, with the root on the left."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count

from mdpbuild.matrices.labels import label_text
from mdpbuild.offloading.scenario import Scenario, State
from mdpvalidate.pages import render_page

SHADES = [("#ffffff", "#1c2330"), ("#cfe0f3", "#1c2330"), ("#8db4de", "#1c2330"),
          ("#3f76b5", "#ffffff"), ("#173a66", "#ffffff")]  # fmt: skip
"""Fill and text for L = 0, 1, 2, 3 and more. They darken, so they survive grey print."""

# In pixels.
_ROW = 28
_GAP = 26
_CHARACTER = 6.8


@dataclass(frozen=True)
class Neighbourhood:
    """A part of the adjacency tree: each state's parent, and its smallest optimal decision."""

    scenario: Scenario
    horizon: float
    focus: State | None
    parents: Mapping[State, State | None]
    decisions: Mapping[State, int]
    state_count: int

    def html(self) -> str:
        return render_page("tree.html", tree=draw_tree(self))


@dataclass(frozen=True)
class Node:
    """A state's place and look in the drawing."""

    label: str
    x: float
    y: float
    fill: str
    ink: str
    is_focus: bool


@dataclass(frozen=True)
class Drawing:
    """A part of the adjacency tree, laid out for the page."""

    part: Neighbourhood
    nodes: list[Node]
    edges: list[tuple[Node, Node]]
    node_width: float
    width: float
    height: float
    shades = SHADES


def draw_tree(part: Neighbourhood) -> Drawing:
    labels = {state: f"{label_text(state)} L={part.decisions[state]}" for state in part.parents}
    node_width = _CHARACTER * max(map(len, labels.values())) + 12
    nodes = []
    rows = count()
    edges: list[tuple[Node, Node]] = []

    def place(state: State, column: int) -> Node:
        below = sorted(child for child, parent in part.parents.items() if parent == state)
        children = [place(child, column + 1) for child in below]
        # Each leaf takes the next row, and a parent stands midway between its children.
        y = (children[0].y + children[-1].y) / 2 if children else _ROW * (next(rows) + 0.5)
        shade = SHADES[min(part.decisions[state], len(SHADES) - 1)]
        node = Node(labels[state], 3 + column * (node_width + _GAP), y, *shade, state == part.focus)
        nodes.append(node)
        edges.extend((node, child) for child in children)
        return node

    place(min(part.parents, key=sum), 0)
    width = max(node.x for node in nodes) + node_width + 3
    return Drawing(part, nodes, edges, node_width, width, _ROW * next(rows))
