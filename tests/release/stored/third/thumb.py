def speed(p, n, horizon):
    return 2 if 2 * n >= p.price else 1
