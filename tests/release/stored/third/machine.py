from mdpbuild import Model


def make(price=6, risk=0.3):
    def outcomes(wear, action):  # Each is (probability, next state, cost).
        if action == "mend":
            return [(1, 0, price)]
        return [(risk, min(wear + 1, 9), wear), (1 - risk, wear, wear)]

    return Model.from_functions(0, lambda wear: ["run", "mend"], outcomes, variables=["wear"])
