"""Asking for a newer release of a package than qattn needs for the rest of its work."""

from __future__ import annotations

from functools import cache
from importlib.metadata import version

from packaging.version import Version


@cache
def installed(distribution: str) -> Version:
    """The release of a package that is installed."""
    return Version(version(distribution))


def require(distribution: str, minimum: str, purpose: str) -> None:
    """Raise ``ImportError`` unless that release of a package, or a later one, is installed."""
    if installed(distribution) < Version(minimum):
        raise ImportError(
            f"For {purpose}, qattn needs {distribution} {minimum} or later, but {installed(distribution)} "
            f'is installed. Run: pip install "{distribution}>={minimum}"'
        )
