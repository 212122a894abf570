"""A search of ranges, in words."""

from mdpbuild._support.text import plural
from mdpbuild.problems.ranges import conjunction
from mdpvalidate.results import RangeFailure, RangeSearch


def searched(search: RangeSearch | None) -> str:
    """A sentence on what was searched."""
    if search is None or not search.ranges:
        return ""
    region = " ".join(search.ranges)
    if search.assumptions:
        region += f", assuming {conjunction(search.assumptions)}"
    settings = plural(search.points, "parameter setting")
    return f"Searched {settings} (seed {search.seed}) in {region}."


def extent(search: RangeSearch | None) -> str:
    """What the line of a pass adds to the number of its checks."""
    return f" at {plural(search.points, 'parameter setting')}" if search else ""


def simplest(failure: RangeFailure) -> str:
    """Sentences on where a check fails, and on what fractions say of that."""
    if failure.setting is None:
        return f"{failure.check} fails during the search, but at no parameter setting on its own."
    sentence = f"{failure.check} fails."
    if failure.setting:
        values = ", ".join(f"{name}={text}" for name, text in failure.setting.items())
        sentence = f"The simplest setting found at which {failure.check} fails is {values}."
    if failure.confirmed:
        return f"{sentence} Exact arithmetic confirms it."
    if failure.why_unconfirmed:
        return f"{sentence} It is not confirmed in exact arithmetic: {failure.why_unconfirmed}."
    return sentence


def reproduction(search: RangeSearch | None, check: str | None = None) -> str:
    """The last lines of a report, on the failure of one `check` or else of all."""
    failures = [each for each in search.failures if check in (None, each.check)] if search else []
    if not failures:
        return ""
    distinct = dict.fromkeys(each.command for each in failures)
    lines = [*map(simplest, failures), "To reproduce:", *(f"  {each}" for each in distinct)]
    return "\n".join(lines)
