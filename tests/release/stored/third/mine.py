from functools import cache


@cache
def solve(p, wear, horizon):
    if horizon == 0:
        return 0, None
    same, worse, new = (solve(p, w, horizon - 1)[0] for w in (wear, min(wear + 1, 9), 0))
    return min((wear + p.risk * worse + (1 - p.risk) * same, "run"), (p.price + new, "mend"))
