"""Reading and writing qattn's own files: versioned, bounded in size, and never pickled."""

from __future__ import annotations

import io
import json
import math
import os
import tokenize
import warnings
import zipfile
import zlib
from typing import Any, TypeAlias

import numpy as np

from qattn._util.arrays import Array
from qattn._util.atomic import write_atomically
from qattn._util.forms import form_of

PathLike: TypeAlias = str | os.PathLike[str]
#: A JSON object.
Document: TypeAlias = dict[str, Any]

#: The most that a file may hold, after decompression.
MAX_BYTES = 2**30
#: The newest version of each kind of file. All earlier ones can be read.
VERSIONS = {"layer": 2, "result": 3, "job": 3, "attend": 1, "samples": 1}

_BROKEN_ZIP = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
    OSError,
    ValueError,
)
_BROKEN_NPY = (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, tokenize.TokenError)


def check_size(size: int, name: str) -> None:
    """Refuse content past the size limit."""
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds {size:,} bytes, and the limit for a file is {MAX_BYTES:,}")


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, which is refused unread if it is past the size limit."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        check_size(size, os.fspath(path))
        # A pipe has no size to look at first.
        data = file.read(size or MAX_BYTES + 1)
    check_size(len(data), os.fspath(path))
    return data


def check_zip(data: bytes, name: str) -> None:
    """Refuse an archive that is broken, or past the size limit once unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except _BROKEN_ZIP as error:
        raise ValueError(f"{name} is truncated or is not a zip-based file ({error})") from None
    check_size(sum(member.file_size for member in members), f"{name}, unpacked,")
    # The other methods unpack without bound, whatever size the archive declares.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError(f"{name} is packed with a method other than deflate; save it again")


def read_npy(data: bytes, name: str) -> Array:
    """The array in the bytes of a .npy file."""
    if not data.startswith(np.lib.format.MAGIC_PREFIX):
        raise ValueError(f"{name} is not a NumPy array file")
    stream = io.BytesIO(data)
    try:
        major, _ = np.lib.format.read_magic(stream)
        reader = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        # NumPy warns of a header from Python 2, and Python of odd escapes in a damaged one.
        warnings.filterwarnings("ignore", "Reading `.npy`|.*invalid", module=f"{__name__}|numpy|<unknown>")
        shape, fortran, dtype = reader(stream)
    except _BROKEN_NPY as error:
        raise ValueError(f"{name} is truncated or is not a NumPy array file ({error})") from None
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which qattn never loads; save a numeric array")
    size = math.prod(shape) * max(dtype.itemsize, 1)
    check_size(size, name)
    try:
        array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
        return array.reshape(shape, order="F" if fortran else "C").copy()
    except _BROKEN_NPY:
        raise ValueError(
            f"{name} is truncated: it does not hold the array of shape {shape} it names"
        ) from None


def read_npz(data: bytes, name: str) -> dict[str, Array]:
    """The arrays in the bytes of a .npz file."""
    check_zip(data, name)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {}
            for member in archive.infolist():
                with archive.open(member) as file:
                    members[member.filename] = file.read(member.file_size)
    except _BROKEN_ZIP as error:
        raise ValueError(f"{name} is damaged ({error})") from None
    return {key.removesuffix(".npy"): read_npy(value, f"{key!r} in {name}") for key, value in members.items()}


def stamp(kind: str, body: Document) -> Document:
    """``body`` with the name of its format, and the newest version unless it states its own."""
    return {"format": f"qattn.{kind}", "version": VERSIONS[kind], **body}


def check_stamp(document: object, kind: str, name: str) -> Document:
    """``document``, if it is of that kind and of a version that this release can read."""
    document = document if isinstance(document, dict) else {}
    found = document.get("format")
    if found != f"qattn.{kind}":
        other = next((f": it is a {one} file" for one in VERSIONS if found == f"qattn.{one}"), "")
        raise ValueError(f"{name} is not a qattn {kind} file{other}")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{name} is in version {version} of the {kind} format, which is newer than the "
            f"version {VERSIONS[kind]} that this qattn reads; upgrade qattn"
        )
    return dict(document)


def parse_json(data: bytes | str, kind: str, name: str) -> Document:
    """The document in some JSON, checked to be of that kind."""
    if isinstance(data, bytes) and (form := form_of(data)):
        raise ValueError(f"{name} is not a qattn {kind} file, which is JSON; it is {form}")
    try:
        document = json.loads(data)
    except UnicodeError:
        raise ValueError(f"{name} is not a qattn {kind} file, which is JSON; it is not text") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is truncated or is not a qattn {kind} file ({error})") from None
    return check_stamp(document, kind, name)


def read_json(path: PathLike, kind: str) -> Document:
    """The document in a JSON file of that kind."""
    return parse_json(read_bytes(path), kind, os.fspath(path))


def write_json(path: PathLike, kind: str, body: Document) -> None:
    """Write a JSON file of that kind, atomically."""
    text = json.dumps(stamp(kind, body), allow_nan=False) + "\n"
    check_size(len(text), f"the {kind}")
    write_atomically(path, text)
