def solve(p, horizon):
    V = [0] * 10
    for _ in range(horizon):
        run = [w + p.risk * V[w] + (1 - p.risk) * V[min(w + 1, 9)] for w in range(10)]
        V = [min(cost, p.price + V[0]) for cost in run]
    return V
