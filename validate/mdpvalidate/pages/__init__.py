"""Self-contained HTML pages."""

import base64
import io
from typing import Any

import jinja2


def render_page(template: str, **context: object) -> str:
    """Fill in a template of this package. Everything in `context` is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(context)


def to_base64(figure: Any) -> str:
    """A matplotlib figure as a PNG to embed. Its bytes do not name matplotlib's version."""
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
