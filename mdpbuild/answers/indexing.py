"""Finding each state's cell in a user's array. `further` axes, which come last, are left whole."""

import math
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States


class Indexed(NamedTuple):
    """The cells of an array that is indexed by the states, one for each state.

    Those of the states in the mask `outside` mean nothing. `surplus` cells stand for no state.
    """

    cells: Array
    outside: Array
    surplus: int


def index_shape(states: States, among: Array | slice = slice(None)) -> tuple[int, ...] | None:
    """The least shape that some states can index, or None if any has text or a negative entry."""
    if states.vectors is None or states.vectors.min() < 0:
        return None
    return tuple(entry + 1 for entry in states.vectors[among].max(axis=0, initial=0).tolist())


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def indexed(array: Array, states: States, further: int = 0) -> Indexed | None:
    """`array[state]` for each state, or None if the array has not one axis for each variable.

    Spare axes of length 1, as in MATLAB's columns and rows, do not count.
    """
    vectors = states.vectors
    split = array.ndim - further
    if vectors is None or vectors.min() < 0 or not array.size or split < 0:
        return None
    shape = list(array.shape[:split]) or [1]
    while len(shape) > vectors.shape[1] and 1 in (shape[0], shape[-1]):
        if shape[-1] == 1:
            shape.pop()
        else:
            shape.pop(0)
    if len(shape) != vectors.shape[1]:
        return None
    outside = np.zeros(len(vectors), bool)
    for entries, length in zip(vectors.T, np.array(shape), strict=True):
        outside |= entries >= length
    index = np.where(outside, 0, vectors.T) if outside.any() else vectors.T
    cells = array.reshape(*shape, *array.shape[split:])[tuple(index)]
    return Indexed(cells, outside, math.prod(shape) - int((~outside).sum()))


def listed(array: Array, shape: tuple[int, ...], further: int = 0) -> Array | None:
    """The cells in their order, if the array has the `shape` in which the states are listed."""
    split = array.ndim - further
    if split < 0 or squeezed(array.shape[:split]) != squeezed(shape):
        return None
    return array.reshape(math.prod(shape), *array.shape[split:])
