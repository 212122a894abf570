from mdpbuild import Model

model = Model.from_functions(
    start=0,
    actions=lambda heads: ["toss"],
    outcomes=lambda heads, action: [(0.5, min(heads + 1, 2), 1), (0.5, 0, 1)],
    labels={"twice": lambda heads: heads == 2},
)
