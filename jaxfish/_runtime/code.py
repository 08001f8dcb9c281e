"""Which code is running. Two checkouts can share a version number and yet give other results."""

import hashlib
from functools import cache
from pathlib import Path

import jaxfish


def code_version() -> str:
    """Such as ``0.1.0+3fa2b1c0d4e5``."""
    return f"{jaxfish.__version__}+{source_digest()}"


@cache
def source_digest() -> str:
    """The same on every system. Empty if the package is installed without its source."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    sources = sorted(root.rglob("*.py"), key=lambda path: path.parts)
    for source in sources:
        digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12] if sources else ""
