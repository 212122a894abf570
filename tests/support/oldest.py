"""Prints pip constraints that hold each dependency to its lower bound in setup.cfg."""

import configparser
import re
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[2] / "setup.cfg")
required = [config["options"]["install_requires"], *config["options.extras_require"].values()]
for name, version in sorted({*re.findall(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", "\n".join(required))}):
    print(f"{name}=={version}")
