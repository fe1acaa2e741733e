"""Bytes and circuits as text in a record, and a pass manager's work kept in that form."""

from __future__ import annotations

import base64
import io
import zlib
from collections.abc import Iterable, Mapping, Sequence

from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qattn._util.storage import MAX_BYTES
from qattn.backends.ibm.errors import DeviceError
from qattn.compilation.compiler import Compiler
from qattn.compilation.fingerprint import circuit_fingerprint
from qattn.experiments.experiment import Experiment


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
    return list(qpy.load(io.BytesIO(unpack(text))))


def keep_transpiled(compiler: Compiler, experiments: Iterable[Experiment]) -> dict[str, str]:
    """What the compiler's pass manager makes of each template, for :class:`Replay`."""
    return {
        circuit_fingerprint(one.template): pack_circuits([compiler.compile(one).circuit])
        for one in experiments
    }


class Replay:
    """Stands in for a caller's pass manager, which a file cannot hold, by repeating what it returned."""

    def __init__(self, transpiled: Mapping[str, str]) -> None:
        self._transpiled = transpiled

    def run(self, template: QuantumCircuit) -> QuantumCircuit:
        """The transpiled template."""
        try:
            (circuit,) = unpack_circuits(self._transpiled[circuit_fingerprint(template)])
        except Exception:  # QPY raises many kinds.
            raise DeviceError(
                f"This run has its own pass manager, and the record does not hold what that makes of the "
                f"{template.name} circuit. Carry on in Python: Job.load(path, pass_manager=...).result()."
            ) from None
        own = {parameter.name: parameter for parameter in template.parameters}
        return circuit.assign_parameters({parameter: own[parameter.name] for parameter in circuit.parameters})
