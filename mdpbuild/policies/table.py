"""A policy from a table, as `solve --table`, another program or a spreadsheet saved it."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mdpbuild._support.files import decode
from mdpbuild._support.numerals import Horizon, rounding_slack, to_fraction, to_horizon, to_integer
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import label_text, without_numpy
from mdpbuild.policies.answers import Said, Written
from mdpbuild.policies.lookups import require_answers
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.rules import Plan, Recorder, Rule

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_SEARCHED_LINES = 100
_NAMES = {
    "state": ["state"],
    "action": ["action", "actions", "optimalaction", "policy", "decision", "pi", "a", "l"],
    "horizon": ["horizon", "stagestogo", "t"],
    "probability": ["probability", "prob", "chance"],
}
"""The names of each column, of which the first that a header has is taken."""


class _Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    state: list[int]
    columns: dict[str, int]


class _Row(NamedTuple):
    line: int
    state: int
    action: Written
    chance: str


def table_plan(contents: bytes, problem: Problem) -> Plan:
    """Errors begin with the line. A state that the policy never reaches may be left out."""
    lines = list(decode(io.BytesIO(contents)))
    stages = _Reader(_header(lines, problem.mdp.states.variables), problem).read(lines)
    longest, horizon = max(stages), problem.horizon
    if longest < horizon or (len(stages) == 1 and 1 < longest < math.inf):
        where = "every stage" if len(stages) == 1 else "longer horizons too"
        warn(f"the table's actions for horizon {longest} are used at {where}")
    if len(stages) == 1 or horizon == math.inf:
        stages = {1: stages[longest]}
    last, recorder, gaps = (
        int(min(horizon, max(stages), len(stages) + 1)),
        Recorder(problem.mdp),
        [],
    )
    for left in range(1, last + 1):
        if left not in stages:
            raise InputError(f"the table has rows for horizon {longest}, but none for {left}")
        rule, missing = _rule(stages[left], problem)
        recorder.add(left, rule)
        gaps.append(missing)
    plan = recorder.plan(horizon)
    if any(missing.any() for missing in gaps):
        require_answers(problem, plan, lambda left: gaps[int(min(left, last)) - 1], last == 1)
    return plan


def _rule(rows: Sequence[_Row], problem: Problem) -> tuple[Rule, Array]:
    def name(row: _Row) -> str:
        return f"state {label_text(problem.mdp.states[row.state])}"

    is_random = any(row.chance for row in rows)
    distinct: dict[object, _Row] = {}
    for row in rows:
        first = distinct.setdefault((row.state, row.action) if is_random else row.state, row)
        if first[2:] != row[2:]:
            raise InputError(
                f"line {row.line}: {name(row)} has another answer in line {first.line}. A random "
                "policy needs a column probability, and one that changes a column horizon."
            )
    rows = list(distinct.values())
    said = Said(np.array([row.state for row in rows], np.int64), [row.action for row in rows])
    if is_random:
        texts = defaultdict(list)
        for row in rows:
            texts[row.state].append(row.chance)
        slack = {state: rounding_slack(each) + ROW_TOLERANCE for state, each in texts.items()}
        chances = np.array([float(to_fraction(row.chance or 1)) for row in rows])
        said = said._replace(chances=chances, slack=np.array([slack[row.state] for row in rows]))
    return problem.answers.rule(
        said, lambda k: f"line {rows[k].line}: for {name(rows[k])} it gives"
    )


def _split(lines: Sequence[str], separator: str) -> Iterator[list[str]]:
    stripped = (line.strip() if separator == " " else line for line in lines)
    return csv.reader(stripped, delimiter=separator, skipinitialspace=True)


def _folded(name: str) -> str:
    return re.sub(r"[\s_{}'\"#%]", "", name).casefold()


def _header(lines: Sequence[str], variables: Sequence[str]) -> _Header:
    """The first line that names the state's columns and the action's."""
    for number, line in enumerate(lines[:_SEARCHED_LINES], 1):
        if "\0" in line:
            raise InputError(f"line {number}: this is not a text table. Save it as CSV.")
        for separator in ",;\t| ":
            names = next(_split([line[:100_000].lstrip("#%")], separator), [])
            free = {column: name.strip() for column, name in enumerate(names)}
            state = [_take(free, [name, f"state:{name}"]) for name in variables]
            columns = {role: _take(free, known) for role, known in _NAMES.items()}
            state = state if state and min(state) >= 0 else [columns["state"]]
            is_sentence = separator == " " and 2 * len(free) > len(names)
            if min(*state, columns["action"]) >= 0 and not is_sentence:
                return _Header(number, separator, names, state, columns)
    example = ",".join([*(variables or ["state"]), "action"])
    raise InputError(f"no line names the columns of the state and the action, as in {example}")


def _take(free: dict[int, str], names: Sequence[str]) -> int:
    """Take the column that has one of `names` out of the `free` ones. It is -1 if none has."""
    for spelling in (str, _folded):
        for name in names:
            for column, title in free.items():
                if spelling(title) == spelling(name):
                    del free[column]
                    return column
    return -1


class _Reader:
    def __init__(self, header: _Header, problem: Problem) -> None:
        self._header, self._problem, self._states = header, problem, problem.mdp.states
        self._position, self._strangers = cache(self._find), list[int]()

    def read(self, lines: Sequence[str]) -> dict[Horizon, list[_Row]]:
        """The rows for each horizon. Those without a horizon are taken to have an infinite one."""
        header, stages = self._header, defaultdict(list)
        rows, line = _split(lines[header.line :], header.separator), header.line
        try:
            for cells in rows:
                line = header.line + rows.line_num  # type: ignore[attr-defined]
                if self._is_row(cells) and (found := self._row(cells, line)):
                    stages[found[0]].append(found[1])
        except csv.Error as error:
            raise InputError(f"line {line + 1}: {error}. Is a quote left open?") from None
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        if not stages:
            example = label_text(self._states[0])
            raise InputError(f"no row gives an action to a state of this model, such as {example}")
        if self._strangers and not (
            self._problem.job.within or self._problem.mdp.reach is not None
        ):
            warn(
                f"the table has {plural(len(self._strangers), 'row')} for states that the model "
                f"does not reach, from line {self._strangers[0]}"
            )
        return stages

    def _is_row(self, cells: list[str]) -> bool:
        """False for a blank line, a rule, a comment or a repeated header."""
        text = "".join(cells).strip()
        is_comment = re.match(r"[#%](\s|$)", text) or (text[:1] in "#%" and len(cells) == 1)
        return bool(text.strip(" -_=:+|")) and not is_comment and cells != self._header.names

    def _row(self, cells: list[str], line: int) -> tuple[Horizon, _Row] | None:
        header, width = self._header, len(self._header.names)
        if "".join(cells[width:]).strip() or len(cells) <= max(header.state):
            raise InputError(
                f"the header has {width} cells, but this row has {len(cells)}. A cell that holds "
                "the separator needs quotes, and a note starts with #."
            )
        cells = [*map(_unguarded, cells), *[""] * (width + 1)]  # Column -1 is then blank.
        action, left, chance = (
            cells[header.columns[k]] for k in ("action", "horizon", "probability")
        )
        horizon = to_horizon(_whole(left), least=0) if left else math.inf
        state = self._position(tuple(cells[column] for column in header.state))
        if chance := chance.replace(",", "."):
            to_fraction(chance, "the probability")
        if state < 0:
            self._strangers.append(line)
        if state < 0 or not action or not horizon:
            return None
        return horizon, _Row(line, state, Written(action), chance)

    def _find(self, cells: tuple[str, ...]) -> int:
        """The position of the state in `cells`, or -1 if the model does not reach it."""
        states = self._states
        if states.vectors is None:
            return self._by_text.get(cells, self._by_text.get(_words(cells), -1))
        if len(cells) == 1 and states.kind is not int:
            state = self._problem.job.state(",".join(cells))
        else:
            state = tuple(to_integer(_whole(cell), "each entry of a state") for cell in cells)
        return states.index(state) if state in states else -1

    @cached_property
    def _by_text(self) -> dict[tuple[str, ...], int]:
        """States by their words, unless two have the same, and by their exact spelling."""
        found: dict[tuple[str, ...], int] = {}
        for position, state in enumerate(self._states):
            words = _words([label_text(state)])
            found[words] = -1 if words in found else position
        for position, state in enumerate(self._states):
            cells = self._states.cells(state) if len(self._header.state) > 1 else [state]
            found[tuple(map(label_text, cells))] = position
        return found


def _words(cells: Sequence[str]) -> tuple[str, ...]:
    """What is left of a state's cells without brackets, quotes, letter case and a number's `.0`."""
    words = re.findall(r"[^\s,;()\[\]'\"]+", without_numpy(" ".join(cells)).casefold())
    return ("", *(re.sub(r"^(-?\d+)\.0*$", r"\1", word) for word in words))


def _unguarded(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return re.sub(r"^'(?=[=+\-@\d])(?!.*'$)", "", cell.strip())


def _whole(text: str) -> str:
    """A whole number without digit grouping or a decimal comma."""
    if re.fullmatch(r"-?[1-9]\d{0,2}[.,]000", text):
        raise InputError(f"{text} can be read in two ways. Write it with digits alone.")
    if re.fullmatch(r"-?[1-9]\d{0,2}([.,'\s])\d{3}(\1\d{3})*", text):
        return re.sub(r"[^\d-]", "", text)
    return without_numpy(text).replace(",", ".")
