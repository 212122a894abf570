from mdpbuild import Model


def make(success=0.7, budget=0.3):
    def outcomes(age, action):
        chance, amount = success * (action == "send"), {"amount": age, "tx": action == "send"}
        return [(chance, 1, amount), (1 - chance, age + 1, amount)]

    return Model.from_functions(
        1, lambda age: ["wait", "send"], outcomes, weights={"tx": 0}, variables=["age"]
    )


def policy(p, age, horizon):
    return {"send": 2 / 3, "wait": 1 / 3} if age == 4 else "send" if age > 4 else "wait"


def index(p, age, horizon):
    return p.success * age * (age + (2 - p.success) / p.success) / 2
