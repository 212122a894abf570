"""Reading the manual's commands, and comparing their output with what it shows."""

import doctest
import re
import shlex

from places import DOCS

ERROR_FIGURE = r"(?:0|\d(?:\.\d+)?e-1\d)"
ROUNDING_ERROR = re.compile(
    rf"(?m)(^\w+ +(?:pass|FAIL) +[\d,]+ +[\d,]+ +|at most |moved their values by ){ERROR_FIGURE}\b"
)


def console_commands(page):
    """The words of each `$` line in the page's bash blocks, which are slow or need a server."""
    blocks = re.findall(r"```bash\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    return [shlex.split(line) for block in blocks for line in re.findall(r"(?m)^\$ (.*)", block)]


def shows(shown, printed):
    """Rounding errors differ between machines. A figure that stands for one counts as 0."""
    shown, printed = (ROUNDING_ERROR.sub(r"\g<1>0", text) for text in (shown, printed))
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)
