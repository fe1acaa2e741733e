"""A primitive as OpenQASM 3 or QPY, and the gallery that holds them all."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from qiskit import qasm3, qpy, transpile
from qiskit.circuit import QuantumCircuit

from qattn._util.atomic import write_atomically
from qattn.cli.circuit.catalogue import PRIMITIVES, Example, build
from qattn.cli.circuit.drawing import text_drawing

_TITLE = "# The circuit gallery"
_INTRODUCTION = """\
Each primitive of `qattn.circuits` as OpenQASM 3 and as a drawing, for n = {n} dense random tokens of
d = {d} features (seed {seed}). `qattn circuit --gallery circuits` makes this folder, so do not edit it.
`qattn circuit NAME` gives other sizes, templates and QPY.

The counts are those of the circuits as built, in CX and one-qubit gates on all-to-all qubits. CX gates in
branches all count, though a shot takes only some. In a drawing, a box is named for what it loads.
The state goes onto its first qubits, and any others choose which state that is.

| primitive | what it is | qubits | CX | measurements | resets | branches | drawing |
| --- | --- | ---: | ---: | ---: | ---: | ---: | --- |
"""


def qasm_text(circuit: QuantumCircuit) -> str:
    """OpenQASM 3. It has no metadata, so a scale that the outcomes need goes into a comment."""
    scale = circuit.metadata.get("scale")
    return str(qasm3.dumps(circuit)) + ("" if scale is None else f"// scale = {scale!r}\n")


def qpy_bytes(circuit: QuantumCircuit) -> bytes:
    """QPY, Qiskit's own format."""
    content = io.BytesIO()
    qpy.dump(circuit, content)
    return content.getvalue()


def gate_counts(circuit: QuantumCircuit) -> Counter[str]:
    """The operations after unrolling to CX and U with no optimisation, those inside branches included."""
    counts: Counter[str] = Counter()
    waiting = [transpile(circuit, basis_gates=["cx", "u", "if_else"], optimization_level=0)]
    while waiting:
        for step in waiting.pop().data:
            counts[step.name] += 1
            waiting.extend(step.operation.blocks if step.is_control_flow() else ())
    return counts


def index(built: Mapping[str, QuantumCircuit], n: int, d: int, seed: int) -> str:
    """The gallery's README."""
    rows = []
    for name, circuit in built.items():
        counts = gate_counts(circuit)
        numbers = [circuit.num_qubits, *(counts[kind] for kind in ("cx", "measure", "reset", "if_else"))]
        cells = [f"[`{name}`]({name}.qasm)", PRIMITIVES[name][0], *map(str, numbers), f"[text]({name}.txt)"]
        rows.append(f"| {' | '.join(cells)} |\n")
    return f"{_TITLE}\n\n{_INTRODUCTION.format(n=n, d=d, seed=seed)}{''.join(rows)}"


def write_gallery(folder: Path, n: int, d: int, seed: int) -> int:
    """Write every primitive and the index into a folder that is new, empty or a gallery. Count the files."""
    readme = folder / "README.md"
    ours = readme.is_file() and readme.read_bytes().startswith(_TITLE.encode())
    if not ours and folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} holds other files and is no gallery; name a new or empty folder")
    built = {name: build(name, Example(n, d, seed)) for name in PRIMITIVES}
    # The index goes first, so that a folder left half written is still known as a gallery.
    files = {readme.name: index(built, n, d, seed)}
    for name, circuit in built.items():
        files |= {f"{name}.qasm": qasm_text(circuit), f"{name}.txt": text_drawing(circuit)}
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(folder / name, content)
    return len(files)
