"""A queue in continuous time, with no limit on its length, whose server has three speeds.

Customers arrive at the rate `arrival`. A higher speed costs more to run, and each customer costs
`holding` for each unit of time. The best speed rises with the queue:

    mdpbuild solve examples/speeds.py:make --grow
    mdpvalidate structure examples/speeds.py:make --within n=0:10
"""

import mdpbuild


def make(arrival=2, speeds=(1, 3, 5), prices=(0, 4, 12), holding=1):
    def rates(n, speed):
        yield arrival, n + 1, 0
        if n > 0:
            yield speed, n - 1, 0

    def running(n, speed):
        return holding * n + prices[speeds.index(speed)]

    return mdpbuild.Model.from_rates(0, lambda n: speeds, rates, running, variables=["n"])
