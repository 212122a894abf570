"""Where the tests find the project's files."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
DOCS = ROOT / "docs"
STORED = ROOT / "tests" / "release" / "stored"
"""Files that the released version wrote. They are never rewritten."""
