"""The index of a UMB file: its counts, and how its numbers and state variables are encoded."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.formats.listing import ONLY_MDPS
from mdpbuild.formats.notes import Notes
from mdpbuild.matrices.arrays import Array

VERSION = 1

_DEFAULT_BITS = {"bool": 1, "int": 64, "uint": 64}
_KINDS = {int: "a whole number from 0", str: "text", list: "a list", dict: "an object"}


@dataclass(frozen=True)
class NumberType:
    """A double, or a numerator and a denominator that take half of `size` bytes each."""

    size: int
    rational: bool

    def decode(self, data: Array) -> Array:
        if not self.rational:
            return data.view("<f8")
        distinct, which = np.unique(data.view(f"V{self.size}"), return_inverse=True)
        return np.array([self._quotient(each) for each in distinct.tolist()], float)[which]

    def _quotient(self, data: bytes) -> float:
        numerator = int.from_bytes(data[: self.size // 2], "little", signed=True)
        try:
            return numerator / int.from_bytes(data[self.size // 2 :], "little")
        except ArithmeticError:
            return np.nan


@dataclass(frozen=True)
class Rewards:
    """A reward model that the index declares."""

    key: str
    name: str
    applies_to: list[str]
    type: NumberType


@dataclass(frozen=True)
class Variable:
    """A variable of the states, and the bits that hold it."""

    name: str
    kind: str
    first_bit: int
    bits: int
    offset: int

    def decode(self, rows: Array) -> Array:
        """Its value in each row of bytes."""
        byte, shift = divmod(self.first_bit, 8)
        if self.kind == "int" and not shift and self.bits in (8, 16, 32, 64):
            whole = rows[:, byte : byte + self.bits // 8].view(f"<i{self.bits // 8}")
            return whole[:, 0].astype(np.int64) + self.offset
        # Take the 64 bits from its first byte on. A shift to the left drops the bits above it, and
        # one to the right drops those below, and extends the sign if the type is signed.
        window = np.zeros((len(rows), 8), np.uint8)
        part = rows[:, byte : byte + 8]
        window[:, : part.shape[1]] = part
        at_top = window.view("<u8")[:, 0] << np.uint64(64 - shift - self.bits)
        values = (at_top.view(np.int64) if self.kind == "int" else at_top) >> (64 - self.bits)
        return values != 0 if self.kind == "bool" else values.astype(np.int64) + self.offset


@dataclass(frozen=True)
class Valuation:
    """The variables of a state, packed into `size` bytes."""

    size: int
    variables: list[Variable]

    def decode(self, data: Array) -> Array:
        rows = data.reshape(-1, self.size)
        return np.array([variable.decode(rows) for variable in self.variables], np.int64).T


@dataclass(frozen=True)
class Index:
    """What `index.json` says about a model."""

    states: int
    choices: int
    branches: int
    actions: int
    probability: NumberType
    rewards: list[Rewards]
    labels: dict[str, str]
    """The name of each label of states, by its key."""
    valuation: Valuation | None
    notes: Notes


def parse_index(text: bytes) -> Index:
    index = json.loads(text)
    version = _get(index, "format-version", int)
    if version != VERSION:
        raise InputError(f"it has version {version} of UMB, and mdpbuild reads version {VERSION}")
    system = _get(index, "transition-system", dict)
    if kind := _other_kind(system):
        raise InputError(f"this is {kind}, and {ONLY_MDPS}")
    origin = _get(index, "file-data", dict, {})
    notes = {}
    if origin.get("tool") == "mdpbuild":
        notes = {"objective": "minimize", **_get(origin, "parameters", dict, {})}
    rewards = _get(_get(index, "annotations", dict, {}), "rewards", dict, {})
    labels = _get(_get(index, "annotations", dict, {}), "aps", dict, {})
    return Index(
        states=_get(system, "#states", int),
        choices=_get(system, "#choices", int),
        branches=_get(system, "#branches", int),
        actions=_get(system, "#choice-actions", int, 0),
        probability=_number_type(_get(system, "branch-probability-type", dict)),
        rewards=[_rewards(key, entry) for key, entry in rewards.items()],
        labels={key: _get(entry, "alias", str, "") or key for key, entry in labels.items()},
        valuation=_valuation(_get(_get(index, "valuations", dict, {}), "states", dict, {})),
        notes=notes,
    )


def _other_kind(system: dict[str, Any]) -> str | None:
    """What the model is, unless it is an MDP or a Markov chain."""
    time = _get(system, "time", str)
    if time != "discrete":
        return "a CTMC or CTMDP" if time == "stochastic" else "a Markov automaton"
    if _get(system, "#players", int) > 1:
        return "a game"
    if _get(system, "#observations", int, 0):
        return "a POMDP"
    return None if system.get("branch-probability-type") else "a system without probabilities"


def _get(parent: Any, key: str, kind: type, default: Any = None) -> Any:
    value = parent.get(key) if isinstance(parent, dict) else None
    value = default if value is None else value
    if type(value) is not kind or (type(value) is int and not 0 <= value < 2**64):
        raise InputError(f"{key!r} in index.json must be {_KINDS[kind]}")
    return value


def _number_type(entry: dict[str, Any]) -> NumberType:
    kind = _get(entry, "type", str)
    bits = _get(entry, "size", int, 64 if kind == "double" else 128)
    if (kind, bits) != ("double", 64) and (kind != "rational" or bits % 128 or not bits):
        raise InputError(f"only doubles and rationals can be read, not {kind} of {bits} bits")
    return NumberType(bits // 8, kind == "rational")


def _rewards(key: str, entry: Any) -> Rewards:
    listed = _get(entry, "applies-to", list)
    applies_to = [each for each in ("states", "choices", "branches") if each in listed]
    if not listed or len(applies_to) != len(listed):
        raise InputError(f"the rewards {key!r} must apply to states, choices or branches")
    name = _get(entry, "alias", str, "") or key
    return Rewards(key, name, applies_to, _number_type(_get(entry, "type", dict)))


def _valuation(entry: dict[str, Any]) -> Valuation | None:
    """None unless every state has the same variables, and all are integers or truth values."""
    classes = _get(entry, "classes", list, [])
    if len(classes) != 1:
        return None
    variables = []
    position = 0
    for item in _get(classes[0], "variables", list):
        if padding := _get(item, "padding", int, 0):
            position += padding
            continue
        encoding = _get(item, "type", dict)
        offset = item.get("offset", 0)
        kind = _get(encoding, "type", str)
        bits = _get(encoding, "size", int, _DEFAULT_BITS.get(kind, 0))
        # `Variable.decode` reads one word of 64 bits, from the byte in which a variable starts.
        fits = 0 < bits <= 64 - position % 8 and type(offset) is int and abs(offset) < 2**62
        if kind not in _DEFAULT_BITS or item.get("is-optional") or not fits:
            return None
        variables.append(Variable(_get(item, "name", str), kind, position, bits, offset))
        position += bits
    return Valuation((position + 7) // 8, variables) if variables else None
