"""Whatever unitary circuit Qiskit can build keeps its meaning, as it is and under controls."""

import inspect
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import qasm2, qasm3, qpy, transpile
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Gate,
    InverseModifier,
    Parameter,
    PowerModifier,
    QuantumCircuit,
)
from qiskit.circuit import library as lib
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import (
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)
from qiskit.synthesis import SuzukiTrotter
from qiskit.transpiler import CouplingMap
from scipy.linalg import expm

from qattn import circuits
from qattn.circuits.standard_gates import gates_only

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

H = SparsePauliOp(["XI", "ZI", "YY", "II"], [1.0, 0.7, 0.4, 0.3])
GRAPH, DIAGONAL = [[0, 1], [1, 0]], np.exp(1j * np.arange(1, 5))
U1, U2 = random_unitary(2, seed=1).data, random_unitary(4, seed=2).data
STATE = random_statevector(4, seed=3).data


def holding(*operations, name=None, phase=0.0):
    circuit = QuantumCircuit(max(one.num_qubits for one in operations), name=name, global_phase=phase)
    for one in operations:
        circuit.append(one, range(one.num_qubits))
    return circuit


def misnamed(name, qubits=2):
    return holding(lib.RYGate(0.4), lib.UnitaryGate(U2 if qubits == 2 else U1), name=name, phase=0.3)


class OnlyMatrix(Gate):
    def __init__(self, matrix, name="own"):
        super().__init__(name, len(matrix).bit_length() - 1, [])
        self.matrix = matrix

    def __array__(self, dtype=None, copy=None):
        return np.array(self.matrix, dtype=dtype)


#: Arguments for the library's constructors, by the name of the argument or else of the constructor.
ARGUMENTS = {
    **dict.fromkeys(["num_qubits", "num_state_qubits", "num_variable_qubits", "feature_dimension"], 2),
    **dict.fromkeys(["num_ctrl_qubits", "num_target_qubits", "num_evaluation_qubits", "num_controls"], 2),
    **dict.fromkeys(["theta", "phi", "lam", "angle", "time", "v_x", "v_y", "v_z", "scaling", "slope"], 0.37),
    **dict.fromkeys(["num_ancillas_zero", "num_ancillas_dirty", "offset", "seed"], 0),
    **dict.fromkeys(["operator", "operators", "hamiltonian", "cost_operator"], H),
    **dict.fromkeys(["adjacency_matrix", "interactions"], GRAPH),
    **dict.fromkeys(["unitary", "unitary1", "unitary2", "oracle"], misnamed("oracle")),
    **{"gate": lib.HGate(), "diag": DIAGONAL, "isometry": U2[:, :2], "linear": [[1, 1], [0, 1]]},
    **{"label": "XY", "pauli": Pauli("-XY"), "pattern": [2, 0, 1], "gate_list": [U1, U1.T], "data": U2},
    **{"angle_list": [0.3, 1.1], "rot_axis": "Z", "amount": 2, "value": 2, "domain": (0, 3), "image": (0, 2)},
    **{"rotation_blocks": "ry", "entanglement_blocks": "crx", "params": STATE, "expression": "a & ~b"},
    **{"f": [1, -1, -1, -1], "g": [1, 1, -1, 1], "f_x": np.sin},
}
PIECES = {"num_state_qubits": 2, "breakpoints": [0, 2]}
SPECIAL = {
    "C3XGate": {},
    "C4XGate": {},
    "HamiltonianGate": {"data": H.to_matrix(), "time": 0.7},
    "MCGupDiag": {"gate": U1, "num_controls": 2, "num_ancillas_zero": 0, "num_ancillas_dirty": 0},
    "UniformSuperpositionGate": {"num_superpos_states": 5},
    "PiecewiseLinearPauliRotationsGate": PIECES | {"slopes": [0.3, 0.5], "offsets": [0.1, 0.2]},
    "PiecewisePolynomialPauliRotationsGate": PIECES | {"coeffs": [[0.1, 0.3], [0.2, 0.4]]},
    "QuadraticFormGate": {"num_result_qubits": 2, "quadratic": GRAPH, "linear": [1, 0]},
    "MultiplierGate": {"num_state_qubits": 1},
    "MCXGate": {"num_ctrl_qubits": 5, "ctrl_state": 9},
}
SPECIAL |= {
    "QFT": {"num_qubits": 3},
    "EvolvedOperatorAnsatz": {"operators": H},
    "ZZFeatureMap": {"feature_dimension": 2},
}
LEFT_OUT = ("get_", "Initialize", "PauliProductMeas", "Barrier", "Measure", "Reset", "WeightedSumGate")
STANDARD = {
    name: gate for name, gate in lib.get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}


def library_calls():
    """Arguments for every gate and function, and for some deprecated circuit classes, which hold those."""
    calls, standard = {}, {gate.base_class for gate in STANDARD.values()}
    for name, maker in vars(lib).items():
        if name.startswith(LEFT_OUT) or not callable(maker) or ".templates" in maker.__module__:
            continue
        if maker in standard or (inspect.isclass(maker) and issubclass(maker, QuantumCircuit)):
            continue
        needed = [key for key, one in inspect.signature(maker).parameters.items() if one.default is one.empty]
        if set(needed) <= ARGUMENTS.keys() and not name.startswith("MCX"):
            calls[name] = {key: ARGUMENTS[key] for key in needed}
    assert len(calls) > 40
    return calls | {name: arguments for name, arguments in SPECIAL.items() if hasattr(lib, name)}


def bound(circuit):
    return circuit.assign_parameters(np.linspace(0.3, 2.9, circuit.num_parameters))


def assert_rewritten(circuit, matrix=None):
    """The same matrix from standard gates, and the same state from a builder that adds a control."""
    matrix = Operator(circuit).data if matrix is None else matrix
    plain = gates_only(circuit, "it")
    assert all(step.is_standard_gate() and step.name in STANDARD for step in plain.data)
    np.testing.assert_allclose(Operator(plain).data, matrix, atol=1e-10)
    if plain.size() < 40:
        both = circuits.sequence_encoding([QuantumCircuit(plain.num_qubits), circuit])
        np.testing.assert_allclose(Statevector(both).data[len(matrix) :] * 2**0.5, matrix[:, 0], atol=1e-9)


LIBRARY = library_calls()


@pytest.mark.parametrize("name", LIBRARY)
def test_the_circuit_library(name):
    with warnings.catch_warnings(action="ignore"):
        made = getattr(lib, name)(**LIBRARY[name])
        circuit = bound(made if isinstance(made, QuantumCircuit) else holding(made))
        matrix = Operator(circuit).data
    assert_rewritten(circuit, matrix)


@pytest.mark.parametrize("name", STANDARD)
def test_standard_gates_stay_and_open_controls_are_opened(name):
    gate = STANDARD[name]
    circuit = QuantumCircuit(max(gate.num_qubits, 1))
    circuit.ry(0.9, circuit.qubits)
    circuit.append(gate, range(gate.num_qubits))
    circuit = bound(circuit)
    assert gates_only(circuit, "it") == circuit
    assert_rewritten(circuit)
    if 0 < gate.num_qubits < 3:
        assert_rewritten(holding(circuit.data[-1].operation.control(1, ctrl_state=0, annotated=False)))


@pytest.mark.parametrize(
    "name", ["swap", "cx", "cz", "unitary", "mux_ry", "barrier", "delay", "h", "id", "ry"]
)
def test_a_name_is_not_a_meaning(name):
    inner = misnamed(name, 1 if name in ("h", "id", "ry") else 2)
    matrix = Operator(inner).data
    for operation in (inner.to_gate(), inner.to_instruction(), OnlyMatrix(matrix, name)):
        assert_rewritten(holding(operation), matrix)
    assert_rewritten(inner, matrix)


@pytest.mark.parametrize(
    "options", [{}, {"synthesis": SuzukiTrotter(reps=2)}], ids=["default", "suzuki_trotter"]
)
@pytest.mark.parametrize("form", [H, [H[:1], H[1:]], SparseObservable(H)], ids=["sum", "list", "observable"])
def test_an_evolution_is_exact_at_any_depth(form, options):
    gate = lib.PauliEvolutionGate(form, 0.8, **options)
    assert_rewritten(holding(holding(gate).to_gate()), expm(-0.8j * H.to_matrix()))


def test_an_exact_definition_is_kept_since_it_is_cheap():
    commuting = SparsePauliOp(["ZZIIIIII", "IIIIIIZZ"])
    assert gates_only(holding(lib.PauliEvolutionGate(commuting, 0.8)), "it").size() == 2
    wide = SparseObservable(SparsePauliOp(["ZZ" + "I" * 10, "XX" + "I" * 10]))
    assert gates_only(holding(lib.PauliEvolutionGate(wide, 0.8)), "it").size() == 2
    assert gates_only(holding(lib.QFTGate(30)), "it").count_ops()["h"] == 30


@pytest.mark.parametrize("size", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_a_matrix_near_a_cheap_one_is_not_rounded(qubits, size):
    turn = random_unitary(2**qubits, seed=0).data
    assert_rewritten(holding(lib.UnitaryGate(expm(1j * size * (turn + turn.conj().T)))))


MODIFIERS = [
    InverseModifier(),
    ControlModifier(1, 0),
    *map(PowerModifier, (0, 2, -2, 0.5, -1.3)),
]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(MODIFIERS), min_size=1, max_size=2), st.integers(0, 2))
def test_annotated_operations(modifiers, choice):
    base = [misnamed("x", 1).to_gate(), lib.SXGate(), random_clifford(2, seed=1)][choice]
    assert_rewritten(holding(AnnotatedOperation(base, modifiers)))


def test_cliffords_and_sub_circuits_with_idle_clbits():
    inner = QuantumCircuit(2, 1, global_phase=1.0)
    inner.append(random_clifford(2, seed=4), [1, 0])
    outer = QuantumCircuit(2, 1)
    outer.append(inner.to_instruction(), [0, 1], [0])
    outer.delay(16, 0)
    outer.barrier()
    assert_rewritten(outer, Operator(inner).data)


def test_boxes_and_counted_loops():
    circuit, flat = QuantumCircuit(3), QuantumCircuit(3)
    with circuit.box():
        circuit.h(2)
        with circuit.for_loop(range(1, 4)) as turn:
            circuit.cry(turn / 2, 2, 0)
    with circuit.for_loop(range(2)):
        circuit.sx(1)
    flat.h(2)
    flat.cry(3, 2, 0)
    flat.x(1)
    assert_rewritten(circuit, Operator(flat).data)


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


@pytest.mark.parametrize(
    "load",
    [
        lambda: through_qpy(holding(misnamed("mine").to_gate(), lib.PauliEvolutionGate(H, 1.0))),
        lambda: qasm3.loads(qasm3.dumps(holding(misnamed("mine").to_gate(), lib.RZXGate(0.3)))),
        lambda: qasm2.loads("gate swap a, b { U(1, 2, 3) a; CX a, b; } qreg q[2]; swap q[1], q[0];"),
        lambda: qasm3.loads(
            'include "stdgates.inc"; qubit[2] q; gphase(0.3); h q[0]; negctrl @ pow(0.5) @ y q[0], q[1];'
        ),
    ],
    ids=["qpy", "qasm3", "qasm2 with its own swap", "qasm3 modifiers"],
)
def test_circuits_from_files(load):
    with warnings.catch_warnings(action="ignore"):
        circuit = load()
    assert_rewritten(circuit)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.permutations([1, 2, 3]), st.booleans())
def test_a_transpiled_circuit_means_the_original(seed, places, device):
    circuit = random_circuit(3, 2, max_operands=2, seed=seed)
    circuit.swap(0, 2)
    circuit.cry(0.7, 0, 1)
    circuit.cx(2, 0)
    where = {"coupling_map": CouplingMap.from_line(6), "initial_layout": places} if device else {}
    moved = transpile(circuit, basis_gates=["u", "cx"], seed_transpiler=seed, **where)
    np.testing.assert_allclose(Operator(gates_only(moved, "it")).data, Operator(circuit).data, atol=1e-6)
    np.testing.assert_allclose(
        Statevector(circuits.amplitude_encoding(moved)), Statevector(circuit), atol=1e-6
    )


def test_parameters_stay_free():
    t = Parameter("t")
    circuit = holding(
        lib.PauliEvolutionGate(SparsePauliOp("XY"), t), lib.RYGate(t).control(2, annotated=True)
    )
    plain = gates_only(circuit, "it")
    np.testing.assert_allclose(Operator(bound(plain)).data, Operator(bound(circuit)).data, atol=1e-12)


def conditional():
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((0, 0)):
        circuit.x(0)
    return circuit


def through_a_spare_qubit():
    line = CouplingMap.from_line(3)
    return transpile(holding(lib.CXGate()), coupling_map=line, initial_layout=[0, 2], seed_transpiler=0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (conditional, "holds a 'if_else'"),
        (lambda: holding(Gate("swap", 2, [])), "holds a 'swap' that has no definition"),
        (lambda: holding(lib.WeightedSumGate(2)), "no definition"),
        (lambda: holding(lib.Initialize(STATE)), "prepare_state in place of initialize"),
        (lambda: holding(lib.RYGate(np.nan)), "holds a 'ry' with the angle nan"),
        (lambda: holding(OnlyMatrix(np.ones((2, 2)))), "not unitary"),
        (lambda: holding(lib.UnitaryGate(np.ones((2, 2)), check_input=False)), "not unitary"),
        (lambda: holding(lib.PauliEvolutionGate(H, Parameter("t"))), "unbound parameter t.*decompose"),
        (lambda: holding(lib.HamiltonianGate(H.to_matrix(), Parameter("t"))), "cannot decompose"),
        (lambda: holding(lib.PauliEvolutionGate(H ^ Pauli("Z" * 6), 1.0)), "on 8 qubits.*approximates"),
        (lambda: holding(lib.PauliEvolutionGate(H ^ Pauli("Z" * 9), 1.0)), "on 11 qubits.*approximates"),
        (through_a_spare_qubit, "transpiled, and now uses qubit"),
    ],
)
def test_what_has_no_such_form_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=f"^the token .*{cause}"):
        gates_only(make(), "the token")
