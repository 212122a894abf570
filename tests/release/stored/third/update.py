from mdpbuild import Model


def outcomes(last, wait):
    for next_one in (0, 2):
        area = ((last + wait + next_one) ** 2 - next_one**2) / 2
        yield 0.5, next_one, {"amount": area, "time": wait + next_one}


waits = [tenths / 10 for tenths in range(21)]
model = Model.from_functions(0, lambda last: waits, outcomes, weights={"time": 0}, per="time")
