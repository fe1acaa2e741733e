"""Bytes, arrays and circuits as text in a JSON file."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import zlib
from collections.abc import Sequence

import numpy as np
from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Floats
from qattn._util.storage import MAX_BYTES
from qattn._util.versions import require


def pack(data: bytes) -> str:
    """``data``, deflated and in base 64."""
    return base64.b64encode(zlib.compress(data)).decode()


def unpack(text: str) -> bytes:
    """Undo :func:`pack`, within the size limit of a file."""
    unpacker = zlib.decompressobj()
    data = unpacker.decompress(base64.b64decode(text), MAX_BYTES)
    if not unpacker.eof:
        raise ValueError(f"packed data is truncated, or larger than {MAX_BYTES:,} bytes")
    return data


def pack_circuits(circuits: Sequence[QuantumCircuit]) -> str:
    """The circuits as packed QPY."""
    stream = io.BytesIO()
    qpy.dump(list(circuits), stream)
    return pack(stream.getvalue())


def unpack_circuits(text: str) -> list[QuantumCircuit]:
    """Undo :func:`pack_circuits`."""
    return read_qpy(unpack(text))


def read_qpy(data: bytes) -> list[QuantumCircuit]:
    """The circuits in some QPY. ``ImportError`` means that they are sound, but from a newer Qiskit."""
    # The header is the mark, the version of the format, and the release of Qiskit that wrote it.
    if data.startswith(b"QISKIT") and len(data) > 9 and data[6] > qpy.QPY_VERSION:
        require("qiskit", ".".join(map(str, data[7:10])), "the circuits in this file")
    return list(qpy.load(io.BytesIO(data)))


def pack_floats(values: Floats) -> str:
    """The entries as packed little-endian doubles."""
    return pack(values.astype("<f8").tobytes())


def unpack_floats(text: str, rows: int) -> Floats:
    """Undo :func:`pack_floats`, for a matrix with that many rows."""
    return np.frombuffer(unpack(text), "<f8").reshape(rows, -1)


def digest(*values: object) -> str:
    """A hash of JSON values. Saved files hold such hashes, so the way to make one must never change."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]
