"""The ``qattn`` command."""

from qattn.cli.app import main

__all__ = ["main"]
