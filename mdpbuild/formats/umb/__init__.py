"""UMB, the unified Markov binary format of Storm and PRISM: a tar of an index and of arrays."""

from mdpbuild.formats.umb.reading import read
from mdpbuild.formats.umb.writing import write

__all__ = ["read", "write"]
