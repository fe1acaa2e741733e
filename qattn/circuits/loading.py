"""What builders share: putting a load into a circuit, and reading registers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ClassicalRegister, Operation, QuantumCircuit, Qubit
from qiskit.circuit import QuantumRegister as Register

from qattn._util.checks import same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.control import append_controlled
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.circuits.rotations import Rotations
from qattn.circuits.sharing import append_shared
from qattn.circuits.standard_gates import gates_only, given_circuits
from qattn.circuits.state_pair import SlotLoad
from qattn.circuits.tree import pad, width

#: A load that is ready to go into a circuit: angles, or one preparation for each value of the controls.
Load: TypeAlias = LoadAngles | tuple[QuantumCircuit, ...]
#: What a builder accepts for a load: data, angles, or circuits that prepare the states.
LoadLike: TypeAlias = ArrayLike | LoadAngles | QuantumCircuit | Sequence[QuantumCircuit]


def as_load(state: LoadLike, angles_of: Callable[..., LoadAngles]) -> Load:
    """``state`` as a load. Data goes through ``angles_of``, and loses the gates that it does not need."""
    if isinstance(state, LoadAngles | SlotLoad):
        return state
    data = list(state) if isinstance(state, Iterator) else state
    given = given_circuits([data] if isinstance(data, QuantumCircuit | Operation) else data)
    if given is None:
        return angles_of(data, simplify=True)
    circuits = tuple(gates_only(one, f"state {number}", from_zero=True) for number, one in enumerate(given))
    for number, one in enumerate(circuits):
        same_size("qubits", **{"state 0": circuits[0].num_qubits, f"state {number}": one.num_qubits})
    return circuits


def state_count(load: Load) -> int | None:
    """The number of states that a load chooses among, where that is known."""
    return load.states if isinstance(load, LoadAngles) else len(load)


def entry_count(load: Load) -> int | None:
    """The length of a load's states. A circuit does not tell how many of its amplitudes are padding."""
    return load.entries if isinstance(load, LoadAngles) else None


def target_count(load: Load) -> int:
    """The number of qubits that a load prepares."""
    return load.targets if isinstance(load, LoadAngles) else int(load[0].num_qubits)


def control_count(load: Load) -> int:
    """The number of qubits that choose among a load's states, where it has an index."""
    return load.controls if isinstance(load, LoadAngles) else width(len(load))


def append_load(
    circuit: QuantumCircuit,
    load: Load,
    targets: Sequence[Qubit],
    controls: Sequence[Qubit] = (),
    *,
    label: str = "load",
) -> None:
    """Prepare the load's state ``c`` on ``targets``, which start in ``|0>``, when ``controls`` read ``c``.

    ``label`` says in drawings what is loaded.
    """
    needed = control_count(load) if controls or isinstance(load, LoadAngles) or len(load) > 1 else 0
    if (target_count(load), needed) != (len(targets), len(controls)):
        raise ValueError(
            f"sizes do not match: a load of {target_count(load)} qubits under {needed} controls "
            f"cannot go on {len(targets)} qubits under {len(controls)}"
        )
    if not isinstance(load, LoadAngles):
        _append_preparations(circuit, load, targets, controls, label)
        return
    values, start = load.single(), 0
    for depth, (parities, final) in enumerate(load.levels):
        qubits = [*targets[len(targets) - 1 - depth :], *controls]
        if parities or final:
            gate = MultiplexedRy(
                values[start : start + len(parities)], len(qubits) - 1, parities, final, label
            )
            circuit.append(gate, qubits, copy=False)
        start += len(parities)


def _append_preparations(
    circuit: QuantumCircuit,
    load: tuple[QuantumCircuit, ...],
    targets: Sequence[Qubit],
    controls: Sequence[Qubit],
    label: str,
) -> None:
    """Two circuits share what gates they can. More do so if they differ only in their angles."""
    bound = len(load) > 1 and not any(one.parameters for one in load)
    if isinstance(load, SlotLoad) or (bound and len(load) == 2):
        joint = load if isinstance(load, SlotLoad) else SlotLoad(load)
        circuit.compose(joint.circuit(), [*targets, *controls], inplace=True)
        return
    forms = [Rotations.of(one) for one in load if bound]
    if forms and all(form.gates == forms[0].gates for form in forms):
        # Where the controls name no state, every angle is 0 and the targets stay as they are.
        angles = pad(np.vstack([form.angles() for form in forms]), 2 ** len(controls), len(forms[0].free))
        append_shared(circuit, forms[0].with_angles(angles), targets, controls, label)
    else:
        for value, preparation in enumerate(load):
            append_controlled(circuit, preparation, targets, controls, value, label=f"{label}[{value}]")


def read(circuit: QuantumCircuit, *registers: Register) -> None:
    """Measure each register into a new classical one, named after it with the suffix ``_bits``."""
    for register in registers:
        bits = ClassicalRegister(len(register), f"{register.name}_bits")
        circuit.add_register(bits)
        circuit.measure(register, bits)


def inverse(circuit: QuantumCircuit) -> QuantumCircuit:
    """The inverse of a circuit. A template's multiplexers are spelled out, since their angles change sign."""
    return (circuit.decompose(MultiplexedRy) if circuit.parameters else circuit).inverse()


def register(circuit: QuantumCircuit, name: str) -> Register:
    """The quantum register of that name."""
    for candidate in circuit.qregs:
        if candidate.name == name:
            return candidate
    raise ValueError(f"the circuit needs a register {name!r}, but has {[one.name for one in circuit.qregs]}")
