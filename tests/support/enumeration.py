"""Infinite horizons by trying every stationary policy, in fractions. It uses none of the package.

A table is `{state: {action: [(probability, next state, cost)]}}` on the states 0, 1, 2, ...
"""

import itertools
import math
import random
from fractions import Fraction

import numpy as np


def solve_linear(matrix, right):
    """One solution of a consistent system, with 0 for any unknown that it leaves free."""
    rows, pivots = [[*row, b] for row, b in zip(matrix, right, strict=True)], []
    for column in range(len(matrix[0])):
        found = next((r for r in range(len(pivots), len(rows)) if rows[r][column]), None)
        if found is not None:
            at = len(pivots)
            rows[at], rows[found] = rows[found], rows[at]
            rows[at] = [entry / rows[at][column] for entry in rows[at]]
            for r, row in enumerate(rows):
                if r != at and row[column]:
                    rows[r] = [a - row[column] * b for a, b in zip(row, rows[at], strict=True)]
            pivots.append(column)
    x = [Fraction(0)] * len(matrix[0])
    for row, column in zip(rows, pivots, strict=False):
        x[column] = row[-1]
    return x


def chain(table, policy):
    matrix, cost = [[Fraction(0)] * len(table) for _ in table], [Fraction(0)] * len(table)
    for state, action in enumerate(policy):
        for chance, successor, amount in table[state][action]:
            matrix[state][successor] += chance
            cost[state] += chance * amount
    return matrix, cost


def less(matrix, discount=1):
    """I - discount * P."""
    return [[(i == j) - discount * p for j, p in enumerate(row)] for i, row in enumerate(matrix)]


def discounted(table, policy, discount):
    matrix, cost = chain(table, policy)
    return solve_linear(less(matrix, discount), cost)


def gain_and_bias(table, policy):
    """From (I - P) g = 0, g + (I - P) h = c and h + (I - P) w = 0, which fix g and h."""
    (matrix, cost), size = chain(table, policy), len(table)
    zero, rows = [Fraction(0)] * size, less(matrix)
    one = [[Fraction(i == j) for j in range(size)] for i in range(size)]
    system = [row + zero + zero for row in rows]
    system += [one[i] + rows[i] + zero for i in range(size)]
    system += [zero + one[i] + rows[i] for i in range(size)]
    x = solve_linear(system, zero + cost + zero)
    return x[:size], x[size : 2 * size]


def oscillates(table, policy, state):
    """Whether the expected cost of a stage is still away from 0 after very many."""
    matrix, cost = (np.array(each, float) for each in chain(table, policy))
    late = np.linalg.matrix_power(matrix, 2**16)[state]
    stages = [late @ np.linalg.matrix_power(matrix, k) for k in range(len(table))]
    return (
        max(abs(each @ cost) for each in stages)
        > 1e-9 * max(each @ abs(cost) for each in stages) + 1e-30
    )


def arrives(table, policy, goal, state):
    """Whether every state that can be reached can still reach the goal."""

    def reach(start):
        found = [start]
        for each in found:
            if each not in goal:
                found += {s for _, s, _ in table[each][policy[each]]} - {*found}
        return found

    return all(goal & {*reach(each)} for each in reach(state))


def to_goal(table, policy, goal):
    ended = {s: {policy[s]: [(1, s, 0)]} if s in goal else table[s] for s in table}
    _, totals = gain_and_bias(ended, policy)
    return [totals[s] if arrives(table, policy, goal, s) else math.inf for s in table]


def policies(table):
    return itertools.product(*table.values())


def random_table(seed, signs=None):
    """Often periodic, with several classes, free loops, dead ends or costs far apart in size."""
    rng = random.Random(seed)
    size, free = rng.randint(2, 5), rng.choice([0, 0.5, 0.8])
    signs = signs or rng.choice([[1], [-1], [1, -1]])
    scales = rng.choice([[1], [1], [Fraction(1, 10**9)], [1, 10**9], [Fraction(1, 10), 1000]])

    def cost():
        return (
            0 if rng.random() < free else rng.choice(signs) * rng.randint(1, 3) * rng.choice(scales)
        )

    def outcomes():
        weights = [rng.choice([1, 1, 2, 7]) for _ in range(rng.choice([1, 1, 2, 3]))]
        return [(Fraction(w, sum(weights)), rng.randrange(size), cost()) for w in weights]

    def actions(state):
        if rng.random() < 0.25:
            return {"a": [(Fraction(1), state, rng.choice([0, cost()]))]}
        return {action: outcomes() for action in "abc"[: rng.randint(1, 3)]}

    return {state: actions(state) for state in range(size)}
