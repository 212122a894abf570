"""Figures 8 and 9: the optimal policy against the baselines, as exact expectations."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mdpbuild import load_scenario
from mdpbuild._support.plotting import line_style, panels
from mdpbuild._support.progress import track
from mdpbuild.policies.evaluation import evaluate_each
from mdpbuild.sources import to_problem
from mdpvalidate.offloading.paper.verdicts import Section, Verdict, for_all, judge

SERVICE_PROBABILITIES = tuple(tenths / 10 for tenths in range(1, 10))

_TOLERANCE = 1e-9


class Performance(NamedTuple):
    """One policy's figures at one service probability."""

    mu: float
    policy: str
    threshold: int | None
    value: float
    average: float
    cost_per_task: float
    utilisation: float


def figure8() -> Section:
    rows: list[Performance] = []
    with track("Figure 8", len(SERVICE_PROBABILITIES)) as report:
        for mu in SERVICE_PROBABILITIES:
            rows += _measure(mu, ["optimal", "threshold", "expiry-driven", "random"])
            report(1)
    return Section(
        name="fig8",
        title="Figure 8: cost against the service probability",
        caption=f"{load_scenario('fig8')}, with mu varied. The threshold is the best for each mu.",
        rows=rows,
        figure=_draw_costs(rows),
        verdicts=[ranking(rows), gaps_close(rows)],
    )


def figure9() -> Section:
    scenario = load_scenario("fig8")
    rows = list(_measure(scenario.mu, ["optimal", "threshold", "on-the-spot"]))
    optimal, threshold, on_the_spot = rows
    return Section(
        name="fig9",
        title="Figure 9: cost per task and use of the local server",
        caption=f"{scenario}. Utilisation is expected tasks served over expected chances to serve.",
        rows=rows,
        figure=_draw_bars(rows),
        verdicts=[
            threshold_is_worse(optimal, threshold),
            five_times_dearer(optimal, on_the_spot),
            quarter_less_use(optimal, on_the_spot),
        ],
    )


def _measure(mu: float, policies: Iterable[str]) -> Iterator[Performance]:
    for result in evaluate_each(to_problem("fig8", parameters={"mu": mu}), None, policies):
        yield Performance(mu, *(getattr(result, name) for name in Performance._fields[1:]))


def ranking(rows: Sequence[Performance]) -> Verdict:
    costs = _costs(rows)

    def is_ranked(cost: Mapping[str, float]) -> bool:
        others = min(cost["expiry-driven"], cost["random"])
        return _below(cost["optimal"], cost["threshold"]) and _below(cost["threshold"], others)

    return for_all(
        "fig8-ranking",
        "Optimal costs less than the best threshold, and that less than expiry-driven and random.",
        len(costs),
        "values of mu",
        [
            f"at mu = {mu:g}, " + ", ".join(f"{name} {value:.6g}" for name, value in cost.items())
            for mu, cost in costs.items()
            if not is_ranked(cost)
        ],
        reading="The paper keeps its runs to reduced states without saying how. "
        "We run the model as it is defined, from an empty queue.",
    )


def gaps_close(rows: Sequence[Performance]) -> Verdict:
    costs = _costs(rows)
    gaps = {mu: max(cost.values()) - min(cost.values()) for mu, cost in costs.items()}
    first = min(costs)
    last = max(costs)
    before, after = (costs[mu]["threshold"] - costs[mu]["optimal"] for mu in (first, last))
    return Verdict(
        name="fig8-gaps",
        claim="The gaps between the policies close as mu becomes large.",
        status=judge(all(_below(gaps[last], gap) for mu, gap in gaps.items() if mu != last)),
        found=f"From mu = {first:g} to {last:g} the gap goes from {gaps[first]:.1f} to "
        f"{gaps[last]:.1f}. The best threshold's own goes from {before:.1f} to {after:.1f}.",
        reading="The gap is the highest total minus the lowest. It must be least at the last mu.",
    )


def threshold_is_worse(optimal: Performance, threshold: Performance) -> Verdict:
    dearer = _below(optimal.cost_per_task, threshold.cost_per_task)
    return Verdict(
        name="fig9-threshold",
        claim="The best threshold costs more per task than optimal, and uses the server less.",
        status=judge(dearer and _below(threshold.utilisation, optimal.utilisation)),
        found=f"B = {threshold.threshold} costs {threshold.cost_per_task:.4f} against "
        f"{optimal.cost_per_task:.4f}, and uses {threshold.utilisation:.1%} against "
        f"{optimal.utilisation:.1%}.",
    )


def five_times_dearer(optimal: Performance, on_the_spot: Performance) -> Verdict:
    ratio = on_the_spot.cost_per_task / optimal.cost_per_task
    return Verdict(
        name="fig9-cost",
        claim="On-the-spot costs almost five times as much per task as optimal.",
        status=judge(4 <= ratio <= 6),
        found=f"It costs {ratio:.2f} times as much: {on_the_spot.cost_per_task:.4f} against "
        f"{optimal.cost_per_task:.4f}.",
        reading="Cost per task is expected cost over expected arrivals. "
        "Any ratio from 4 to 6 would count.",
    )


def quarter_less_use(optimal: Performance, on_the_spot: Performance) -> Verdict:
    points = optimal.utilisation - on_the_spot.utilisation
    share = points / optimal.utilisation
    return Verdict(
        name="fig9-utilisation",
        claim="On-the-spot uses the local server 25% less than optimal.",
        status=judge(*(0.2 <= drop <= 0.3 for drop in (points, share))),
        found=f"It uses {on_the_spot.utilisation:.1%} against {optimal.utilisation:.1%}: "
        f"{100 * points:.1f} points, or {share:.1%}, less.",
        reading="We try percentage points and a relative drop. 20 to 30 would count.",
    )


def _below(lower: float, higher: float) -> bool:
    return lower < higher * (1 - _TOLERANCE)


def _costs(rows: Sequence[Performance]) -> dict[float, dict[str, float]]:
    costs: dict[float, dict[str, float]] = {}
    for row in rows:
        costs.setdefault(row.mu, {})[row.policy] = row.value
    return costs


def _draw_costs(rows: Sequence[Performance]) -> Any:
    """The threshold is too near the optimum to tell apart, so its excess has a panel too."""
    figure, (whole, excess) = panels(1, 2, (10, 4.2))
    least = {row.mu: row.value for row in rows if row.policy == "optimal"}
    for index, policy in enumerate(dict.fromkeys(row.policy for row in rows)):
        line = [row for row in rows if row.policy == policy]
        style = line_style(index)
        whole.plot(list(least), [row.average for row in line], label=policy, **style)
        if policy != "optimal":
            excess.plot(list(least), [100 * (r.value / least[r.mu] - 1) for r in line], **style)
    whole.set(ylabel="expected cost per slot, $J_T / T$")
    excess.set(ylabel="cost above optimal (%)", yscale="log")
    excess.yaxis.set_major_formatter("{x:g}")
    for axes in (whole, excess):
        axes.set(xlabel=r"service probability, $\mu$", xticks=list(least))
    figure.legend(handles=whole.lines, loc="outside lower center", ncols=4)
    return figure


def _draw_bars(rows: Sequence[Performance]) -> Any:
    figure, (cost, use) = panels(1, 2, (10, 3.8))
    names = [r.policy if r.threshold is None else f"{r.policy} (B = {r.threshold})" for r in rows]
    style = {
        "color": ["0.3", "#F2B279", "#CFE6F5"],
        "hatch": ["", "//", ".."],
        "edgecolor": "black",
    }
    bars = cost.bar(names, [row.cost_per_task for row in rows], 0.6, **style)
    cost.bar_label(bars, fmt="%.4f", padding=2)
    cost.set(xlabel="policy", ylabel="expected cost per task", ymargin=0.12)
    bars = use.bar(names, [100 * row.utilisation for row in rows], 0.6, **style)
    use.bar_label(bars, fmt="%.1f", padding=2)
    use.set(xlabel="policy", ylabel="utilisation of the local server (%)", ymargin=0.12)
    figure.legend(bars, names, loc="outside lower center", ncols=3)
    return figure
