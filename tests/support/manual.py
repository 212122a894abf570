"""The commands in the manual that are slow or need a server."""

import re
import shlex

from places import DOCS


def console_commands(page):
    """The words of each `$` line in the page's bash blocks."""
    blocks = re.findall(r"```bash\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    return [shlex.split(line) for block in blocks for line in re.findall(r"(?m)^\$ (.*)", block)]
