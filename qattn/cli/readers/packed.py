"""Unpacking a compressed file, within the limit on size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from typing import IO

from qattn._util import forms, storage
from qattn.cli.readers.model import quote

PACKED = (forms.GZIP, forms.BZIP2, forms.XZ, forms.ZIP)

_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpack(data: bytes, form: str) -> bytes:
    """The content of the one file in an archive, whose form is one of ``PACKED``."""
    try:
        with _open(data, form) as file:
            content = file.read(storage.MAX_BYTES + 1)
    except _DAMAGED as error:
        raise ValueError(f"this is {form}, but it is truncated or damaged ({error})") from None
    if len(content) > storage.MAX_BYTES:
        raise ValueError(f"the file, unpacked, is past the limit of {storage.MAX_BYTES:,} bytes")
    return content


def _open(data: bytes, form: str) -> IO[bytes] | io.BufferedIOBase:
    stream = io.BytesIO(data)
    if form == forms.GZIP:
        return gzip.GzipFile(fileobj=stream)
    if form == forms.BZIP2:
        return bz2.BZ2File(stream)
    if form == forms.XZ:
        return lzma.LZMAFile(stream)
    storage.check_zip(data, "the file")
    archive = zipfile.ZipFile(stream)
    # The Finder packs a folder of its own beside the user's file.
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
    if len(names) != 1:
        raise ValueError(f"this zip archive holds the files {quote(names)}; unpack it, and name one of them")
    return archive.open(names[0])
