"""Models that Storm builds, writes and solves."""

import pytest


def built_by_storm(program, path, number_type=None):
    """Storm's model of a program in PRISM's language, and `path`, to which it was exported."""
    stormpy = pytest.importorskip("stormpy")
    path.with_suffix(".nm").write_text(program)
    options = stormpy.BuilderOptions()
    for part in ("state_valuations", "choice_labels", "all_reward_models", "all_labels"):
        getattr(options, f"set_build_{part}")()
    build = stormpy.build_model[getattr(stormpy, number_type) if number_type else float]
    model = build(stormpy.io.parse_prism_program(path.with_suffix(".nm")), options=options)
    getattr(stormpy.io, f"export_to_{path.suffix[1:]}")(model, path)
    return model, path


def storm_values(model, query):
    """Each state's value as a float, which may be infinite."""
    stormpy = pytest.importorskip("stormpy")
    result = stormpy.model_checking(model, stormpy.parse_property(query))
    return [float(result.get_value(state)) for state in range(model.nr_states)]
