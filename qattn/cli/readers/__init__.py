"""Tokens, weights and masks from files as people save them.

A file's form is told from its content. Each reading gives the numbers of the clean file, or a ``ValueError``
that names the place, the cause and the cure.
"""

from qattn.cli.readers.model import FileTable, Hints, Request
from qattn.cli.readers.sources import read_table, source_path

__all__ = ["FileTable", "Hints", "Request", "read_table", "source_path"]
