"""Which claims plain value iteration refutes. It shares no code with the product.

It calls a model's own functions on a box. A variable rises by at most 1 in a time step, so the
box's edge is too far away to reach the judged states within the horizon.
"""

import itertools

import numpy as np

TOLERANCE = 1e-9


def _tables(model, sizes):
    """By action and state: the expected amount, and each outcome's probability and successor."""
    states = list(itertools.product(*map(range, sizes)))
    number = {state: index for index, state in enumerate(states)}
    functions = model.decision
    is_of_rates = hasattr(functions, "running")
    rows = []
    for index, state in enumerate(states):
        given = state if len(sizes) > 1 else state[0]
        for action in functions.actions(given):
            if is_of_rates:
                rows.append((action, index, 0, 0, index, functions.running(given, action)))
            for place, (chance, after, amount) in enumerate(functions.outcomes(given, action), 1):
                # A step over the edge stays where it is. No judged state feels that.
                successor = number.get(after if len(sizes) > 1 else (after,), index)
                rows.append((action, index, place, chance, successor, chance * amount))
    action, index, place, chance, successor, amount = map(np.array, zip(*rows, strict=True))
    shape = (action.max() + 1, len(states), place.max() + 1)
    chances = np.zeros(shape)
    chances[action, index, place] = chance
    successors = np.zeros(shape, int)
    successors[action, index, place] = successor
    amounts = np.zeros(shape[:2])
    np.add.at(amounts, (action, index), amount)
    exists = np.zeros(shape[:2], bool)
    exists[action, index] = True
    if is_of_rates:
        uniform = chances.sum(axis=2).max() + 2
        chances /= uniform
        amounts /= uniform
        chances[:, :, 0] = 1 - chances.sum(axis=2)
    terminal = model.terminal or (lambda state: 0)
    values = np.array([terminal(state if len(sizes) > 1 else state[0]) for state in states], float)
    return chances, successors, amounts, exists, values


def stages(model, limits, judged, horizon):
    """For each horizon from 1, the judged states' values, and a mask of their optimal actions."""
    sizes = [judged + horizon + 1 if limit is None else limit + 1 for limit in limits.values()]
    window = tuple(slice(judged + 1 if limit is None else None) for limit in limits.values())
    chances, successors, amounts, exists, values = _tables(model, sizes)
    sign = -1 if model.maximize else 1
    for _ in range(horizon):
        q = amounts + model.discount * (chances * values[successors]).sum(axis=2)
        costs = np.where(exists, sign * q, np.inf)
        least = costs.min(axis=0)
        values = sign * least
        is_optimal = costs <= least + TOLERANCE * (1 + abs(least))
        yield values.reshape(sizes)[window], is_optimal.T.reshape(*sizes, -1)[window]


def _value_holds(shape, axis, values):
    if shape.endswith("modular"):
        differences = np.diff(np.diff(values, axis=0), axis=1)
    else:
        differences = np.diff(values, 2 if shape in ("convex", "concave") else 1, axis)
    if shape in ("decreasing", "concave", "submodular"):
        differences = -differences
    return differences.min() >= -TOLERANCE * (1 + abs(values).max())


def _policy_holds(shape, axis, is_optimal):
    """Whether some optimal policy has the shape along every line."""
    lines = np.moveaxis(is_optimal, axis, 0)
    if shape == "threshold":
        from_start = np.cumprod(lines, axis=0).sum(axis=0).max(axis=-1)
        from_end = np.cumprod(lines[::-1], axis=0).sum(axis=0).max(axis=-1)
        return bool(np.all(from_start + from_end >= len(lines)))
    if shape == "decreasing":
        lines = lines[::-1]
    least = np.zeros(lines.shape[1:-1], int)
    for options in lines:
        allowed = options & (np.arange(options.shape[-1]) >= least[..., None])
        if not allowed.any(axis=-1).all():
            return False
        least = np.asarray(allowed.argmax(axis=-1))
    return True


def refuted(make, settings, limits, claims, judged, horizon):
    """Those of the claims that fail at some setting, horizon and state. Actions are 0, 1, ..."""
    failed = set()
    for setting in settings:
        for values, is_optimal in stages(make(**setting), limits, judged, horizon):
            for claim in set(claims) - failed:
                subject, shape, _, names = claim.split()
                axis = list(limits).index(names.split(",")[0])
                if subject == "value":
                    holds = _value_holds(shape, axis, values)
                else:
                    holds = _policy_holds(shape, axis, is_optimal)
                if not holds:
                    failed.add(claim)
    return failed
