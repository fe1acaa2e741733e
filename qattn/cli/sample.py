"""``qattn sample``: any measured circuit from a file."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import click

import qattn
from qattn._util import storage
from qattn.cli.flags import sample_flags, workers_flag
from qattn.cli.inputs import read_noting, table_hints
from qattn.cli.options import process_pool, run_options
from qattn.cli.output import Destination
from qattn.cli.readers import Request
from qattn.cli.terminal import progress_bar

if TYPE_CHECKING:
    from qiskit.circuit import QuantumCircuit


def _read_circuit(source: str) -> QuantumCircuit:
    """The one circuit in a QPY or OpenQASM file, told by its content."""
    from qiskit import qasm3

    from qattn._util.packing import read_qpy

    data = sys.stdin.buffer.read(storage.MAX_BYTES) if source == "-" else storage.read_bytes(source)
    is_qpy = data.startswith(b"QISKIT")
    try:
        encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
        circuits = read_qpy(data) if is_qpy else [qasm3.loads(data.decode(encoding))]
    except ImportError:
        raise
    except Exception as error:  # Both readers raise many kinds.
        what = "is damaged QPY" if is_qpy else "is neither QPY nor valid OpenQASM 3"
        raise ValueError(f"{source} {what}: {str(error) or repr(error.__cause__ or error):.200}") from None
    if len(circuits) != 1:
        raise ValueError(
            f"{source} holds {len(circuits)} circuits; save the one to sample in a file of its own"
        )
    return circuits[0]


@click.command(short_help="Run any measured circuit from a file.")
@sample_flags
@workers_flag
def sample(**flags: Any) -> None:
    """Run the circuit in FILE, and print its counts and probabilities.

    FILE is OpenQASM 3 or QPY, or - for standard input. If the circuit has parameters, --bindings gives a
    table with a row of values for each binding. Its columns are matched by the names in its header, and else
    taken in the order of the circuit's parameters.
    """
    destination, options = Destination.from_flags(flags), run_options(flags)
    destination.check_suits_samples()
    circuit, bindings = _read_circuit(flags["file"]), None
    if flags["bindings"] is not None:
        table = read_noting(flags["bindings"], Request("x", None, circuit.num_parameters, table_hints(flags)))
        named = sorted(table.features or ()) == sorted(parameter.name for parameter in circuit.parameters)
        bindings = dict(zip(table.features or (), table.values.T, strict=True)) if named else table.values
    with process_pool(flags["workers"]) as executor, progress_bar() as progress:
        samples = qattn.sample(circuit, bindings, **options, executor=executor, progress=progress)
    destination.deliver(samples)
