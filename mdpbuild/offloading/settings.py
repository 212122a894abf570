"""From presets, files and overrides to a `Scenario`."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from mdpbuild._support.files import PathLike, read_text
from mdpbuild._support.numerals import split_list
from mdpbuild.errors import InputError, suggestion
from mdpbuild.formats.kinds import READ
from mdpbuild.offloading.scenario import Scenario, to_max_deadline, to_probability

SYMBOLS = {
    "max_deadline": "N",
    "horizon": "T",
    "agent_probability": "p_a",
    "service_probability": "mu",
    "offload_cost": "C_o",
    "penalty_cost": "C_p",
    "arrivals": "p",
    "no_arrival_probability": "p_0",
    "local_cost": "local_cost",
    "batch": "batch",
}
_ARRIVAL_KEYS = ("arrivals", "no_arrival_probability")
_OPTIONAL = ("no_arrival_probability", "local_cost", "batch")

PRESETS: dict[str, dict[str, Any]] = {
    name: {"T": 1000, "C_o": 1, **settings}
    for name, settings in {
        "fig4": {"N": 3, "p_a": "0.7", "mu": "0.7", "C_p": 3, "p_0": "0.5"},
        "fig5": {"N": 5, "p_a": "0.8", "mu": "0.6", "C_p": 3, "p": "uniform"},
        "fig6a": {"N": 5, "p_a": "0.5", "mu": "0.5", "C_p": 3, "p_0": "0.5"},
        "fig6b": {"N": 5, "p_a": "0.4", "mu": "0.3", "C_p": 4, "p_0": "0.3"},
        "fig6c": {"N": 5, "p_a": "0.7", "mu": "0.6", "C_p": 2, "p_0": "0.6"},
        "fig8": {"N": 10, "p_a": "0.1", "mu": "0.9", "C_p": 3, "p": "uniform"},
    }.items()
}

Source = Scenario | PathLike | Mapping[str, Any]
Settings = dict[str, Any]
"""Unchecked values under the long names of the keys."""


def load_scenario(source: Source | None = None, /, **overrides: Any) -> Scenario:
    """Read a scenario of the offloading model.

    Parameters
    ----------
    source
        A preset's name, a TOML or JSON file, a mapping of keys, or another scenario.
    **overrides
        Changes to keys, by long name or by symbol. Without a source they are the scenario.

    Returns
    -------
    Scenario

    Raises
    ------
    InputError
        For a key that is unknown, missing or out of range, or a file that cannot be read.

    Examples
    --------
    >>> import mdpbuild
    >>> scenario = mdpbuild.load_scenario("fig4", mu="3/4")
    >>> scenario.N, scenario.mu
    (3, 0.75)
    """
    return make_scenario(source, overrides.items())


def make_scenario(source: Source | None, overrides: Iterable[tuple[str, Any]] = ()) -> Scenario:
    """`load_scenario`, for overrides that may repeat a key. The last one holds."""
    if isinstance(source, Scenario) and not overrides:
        return source
    settings = read_settings(source)
    changes = [(long_name(key), each) for key, each in overrides]
    try:
        return from_settings(overridden(settings, changes))
    except InputError as error:
        if not isinstance(source, str | Path):
            raise
        changed = ", ".join(f"{SYMBOLS[key]}={value}"[:60] for key, value in changes)
        place = f"{source} with {changed}" if changed else source
        raise error.at(place) from None


def _folded(key: object) -> str:
    return re.sub(r"[\s_-]", "", str(key)).casefold().replace("\N{GREEK SMALL LETTER MU}", "mu")


_LONG_NAMES = {_folded(key): name for name, symbol in SYMBOLS.items() for key in (name, symbol)}


def find_key(key: object) -> str | None:
    """The long name of a key, in any letter case and by either of its names."""
    return _LONG_NAMES.get(_folded(key))


def long_name(key: object) -> str:
    name = find_key(key)
    if name is None:
        known = [*SYMBOLS, *SYMBOLS.values()]
        raise InputError(f"unknown key {str(key)[:60]!r}. {suggestion(str(key), known)}")
    return name


def overridden(settings: Settings, changes: Iterable[tuple[str, Any]]) -> Settings:
    """Apply changes under long names. Either form of the arrivals replaces the other."""
    result = dict(settings)
    for key, value in changes:
        if key in _ARRIVAL_KEYS:
            for replaced in _ARRIVAL_KEYS:
                result.pop(replaced, None)
        result[key] = value
    return result


def read_settings(source: Source | None) -> Settings:
    if source is None or isinstance(source, Mapping):
        return _canonical((source or {}).items())
    if isinstance(source, Scenario):
        return _settings_of(source)
    if not isinstance(source, str | Path):
        raise InputError(f"a scenario is a preset's name, a file or a mapping, not {source!r:.60}")
    if isinstance(source, str) and source.strip().lower() in PRESETS:
        return _canonical(PRESETS[source.strip().lower()].items())
    if not Path(source).suffix and not Path(source).exists():
        raise InputError(f"{source}: no such preset or file. {suggestion(str(source), PRESETS)}")
    text = read_text(source, max_megabytes=1)
    try:
        return _canonical(_parse(text, Path(source).suffix.lower()))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _settings_of(scenario: Scenario) -> Settings:
    """Evenly spread arrivals stay so when `max_deadline` changes."""
    settings = scenario.to_dict()
    chances = scenario.exact.arrivals
    if len(set(chances)) == 1:
        return overridden(settings, [("arrivals", "uniform")])
    if len(set(chances[1:])) == 1:
        return overridden(settings, [("no_arrival_probability", chances[0])])
    return settings


def _parse(text: str, suffix: str) -> Iterable[tuple[str, Any]]:
    """Decimals stay text, so that they are read exactly and with their digits."""
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    try:
        if not is_json:
            return tomllib.loads(text, parse_float=str).items()
        pairs = json.loads(text, parse_float=str, parse_constant=str, object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        hint = "" if is_json else ' Write one "key = value" on each line, with fractions in quotes.'
        if not is_json and suffix != ".toml":
            raise InputError(
                f"the files that are read are {READ}, and scenarios. Name a format with --format. "
                f"As a scenario, this is not valid TOML: {error}."
            ) from None
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}.{hint}") from None
    if not isinstance(pairs, tuple):
        raise InputError("a scenario must be one JSON object of keys and values")
    return pairs


def _canonical(items: Iterable[tuple[str, Any]]) -> Settings:
    settings: Settings = {}
    for key, value in items:
        name = long_name(key)
        if name in settings:
            raise InputError(f"{name} ({SYMBOLS[name]}) is given twice")
        settings[name] = value
    if all(key in settings for key in _ARRIVAL_KEYS):
        raise InputError("give arrivals (p) or no_arrival_probability (p_0), not both")
    return settings


class MissingSettings(InputError):
    """Some keys of a scenario have no value."""


def from_settings(settings: Settings) -> Scenario:
    fields = dict(settings)
    no_arrival = fields.pop("no_arrival_probability", None)
    if no_arrival is not None:
        fields["arrivals"] = "uniform"
    missing = [key for key in SYMBOLS if key not in fields and key not in _OPTIONAL]
    if missing:
        raise MissingSettings("missing " + ", ".join(f"{key} ({SYMBOLS[key]})" for key in missing))
    arrivals = fields["arrivals"]
    size = to_max_deadline(fields["max_deadline"])
    if no_arrival is not None:
        nothing = to_probability(no_arrival, "no_arrival_probability (p_0)")
        fields["arrivals"] = [nothing] + [(1 - nothing) / size] * size
    elif isinstance(arrivals, str) and arrivals.strip().strip("\"'").lower() == "uniform":
        fields["arrivals"] = [Fraction(1, size + 1)] * (size + 1)
    elif isinstance(arrivals, str) and len(split_list(arrivals)) > 1:
        fields["arrivals"] = split_list(arrivals)
    return Scenario(**fields)
