from mdpbuild import Model


def make():
    def outcomes(state, accept):
        seats, t = state
        chance = 0.5 * accept
        return [(chance, (seats - 1, t + 1), 100 + 10 * t), (1 - chance, (seats, t + 1), 0)]

    def actions(state):
        return [0, 1] if state[0] else [0]

    return Model.from_functions(
        (3, 0), actions, outcomes, maximize=True, variables=["seats", "t"], clock="t", horizon=12
    )
