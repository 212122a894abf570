"""Models that floats find hard, and their answers in fractions. It uses none of the package.

A table is `{state: {action: [(probability, next state, cost)]}}` on the states 0, 1, 2, ... Under
every policy each state can reach each other one, but for the ends.
"""

import random
from fractions import Fraction

import enumeration

KINDS = ("drift", "wells", "leaks", "huge")


def hard_table(seed, kind, ends=False):
    """A walk on a line, with some jumps. With `ends`, the first and the last state end the run."""
    rng = random.Random(f"{kind} {seed}")
    size = rng.choice([6, 20, 60, 200] if kind in ("drift", "wells") else [6, 12, 40, 100])
    actions, pull = "abc"[: rng.choice([1, 2, 2, 3])], rng.choice([3, 9, 30])
    signs, is_sparse = rng.choice([[1], [1], [-1], [1, -1]]), rng.random() < 0.3

    def weights(state):
        """Of a step down, a step up and of staying."""
        down, up, stay = rng.randint(2, 4), rng.randint(2, 4), rng.choice([0, 1])
        if kind == "leaks":
            return [
                each * Fraction(1, 10 ** rng.choice([0, 0, 0, 6, 12, 18])) for each in (down, up, 1)
            ]
        if kind == "huge":
            return [down * rng.choice([1, pull]), up, stay]
        is_up = (2 * state < size) == (kind == "drift")
        return [down, up * pull, stay] if is_up else [down * pull, up, stay]

    def cost():
        if kind == "huge" and rng.random() < 0.1:
            return rng.choice(signs) * 10 ** rng.choice([9, 12, 18])
        return 0 if is_sparse and rng.random() < 0.8 else rng.choice(signs) * rng.randint(1, 9)

    def outcomes(state):
        chances, amount = weights(state), cost()
        targets = [max(state - 1, 0), min(state + 1, size - 1), state]
        if rng.random() < 0.1:
            targets[2] = min(max(state + rng.randint(-3, 3), 0), size - 1)
        pairs = zip(chances, targets, strict=True)
        return [(Fraction(chance) / sum(chances), to, amount) for chance, to in pairs if chance]

    table = {state: {action: outcomes(state) for action in actions} for state in range(size)}
    if ends:
        table |= {state: {"a": [(Fraction(1), state, 0)]} for state in (0, size - 1)}
    return table


def leaky_table(seed):
    """A small model of any shape, with some further moves that are very unlikely."""
    rng, table = random.Random(f"leaky {seed}"), enumeration.random_table(seed)
    for row in table.values():
        for action, outcomes in row.items():
            if rng.random() < 0.5:
                leak, to = Fraction(1, 10 ** rng.choice([9, 15, 18])), rng.randrange(len(table))
                row[action] = [((1 - leak) * p, *rest) for p, *rest in outcomes]
                row[action].append((leak, to, outcomes[0][2]))
    return table


def positive(table):
    return {
        state: {a: [(p, to, abs(cost)) for p, to, cost in each] for a, each in row.items()}
        for state, row in table.items()
    }


def solve_rows(rows, right):
    """Gaussian elimination, on rows that map columns to entries."""
    rows, right = [dict(row) for row in rows], list(right)
    for pivot, row in enumerate(rows):
        for number in range(pivot + 1, len(rows)):
            if multiple := rows[number].pop(pivot, 0) / row[pivot]:
                right[number] -= multiple * right[pivot]
                for column, entry in row.items():
                    if column != pivot:
                        rows[number][column] = rows[number].get(column, 0) - multiple * entry
    for pivot in reversed(range(len(rows))):
        known = sum(entry * right[k] for k, entry in rows[pivot].items() if k != pivot)
        right[pivot] = (right[pivot] - known) / rows[pivot][pivot]
    return right


def until(table, policy, stops, discount=1, cost=None):
    """The expected total until one of the states in `stops`, which maps them to their values."""
    rows, right = [{state: Fraction(1)} for state in table], [Fraction(0)] * len(table)
    for state in table:
        right[state] += stops.get(state, 0)
        for chance, to, amount in table[state][policy[state]] if state not in stops else ():
            rows[state][to] = rows[state].get(to, 0) - discount * chance
            right[state] += chance * (amount if cost is None else cost)
    return solve_rows(rows, right)


def average(table, policy):
    """The average cost and the relative values, from the cycles between visits to state 0."""
    costs, steps = until(table, policy, {0: 0}), until(table, policy, {0: 0}, cost=1)
    first = table[0][policy[0]]
    gain = sum(p * (c + costs[to]) for p, to, c in first) / sum(
        p * (1 + steps[to]) for p, to, _ in first
    )
    return gain, [cost - gain * count for cost, count in zip(costs, steps, strict=True)]


def shares(table, policy):
    """What flows into a state flows out of it."""
    rows = [{state: Fraction(1)} for state in table]
    for state in table:
        for chance, to, _ in table[state][policy[state]]:
            if to:
                rows[to][state] = rows[to].get(state, 0) - chance
    visits = solve_rows(rows, [Fraction(state == 0) for state in table])
    return [each / sum(visits) for each in visits]


def improved(table, policy, values_of, discount=1):
    """Policy iteration from `policy`. It ends only at a policy that no action improves."""
    while True:
        values = values_of(policy)

        def q(state, action, values=values):
            return sum(p * (c + discount * values[to]) for p, to, c in table[state][action])

        better = [
            min(table[s], key=lambda a, s=s, own=policy[s]: (q(s, a), a != own)) for s in table
        ]
        if better == list(policy):
            return policy
        policy = better
