import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, qasm3
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZGate, UnitaryGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qattn.backends.simulators.local import LocalEngine
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.compilation import candidates
from qattn.compilation.circuit_analysis import is_static, used_qubits
from qattn.compilation.compiler import Compiler
from qattn.compilation.costs import circuit_loss, gate_counts, two_qubit_gates
from qattn.compilation.fingerprint import Cache, circuit_fingerprint
from qattn.compilation.schedule import executions
from tests.device_cases import coins, dynamic, experiment, fake, ideal, line, run, table, triangle


@pytest.fixture
def transpiled(monkeypatch):
    """The templates that get transpiled, starting from a cache that has none of them."""
    seen = []

    def source(template, target, exact):
        seen.append(template)
        yield next(candidates.preset(template, target, exact))

    monkeypatch.setattr(candidates, "SOURCES", (source,))
    return seen


def test_no_backend_means_cx_and_u_with_control_flow_kept():
    compiled = Compiler(None).compile(experiment(dynamic))
    assert set(gate_counts(compiled.circuit)) == {"u", "cx", "measure", "reset", "if_else"}
    assert (compiled.copies, compiled.layout, compiled.error) == (1, ((0, 1, 2),), 0)


def test_a_shape_is_transpiled_once_and_new_values_reach_the_right_gates(transpiled):
    def build(angles):
        # Twelve angles sort otherwise by name, and the rotation before a measurement is dropped.
        circuit = coins(angles[1:])
        circuit.data.insert(11, circuit.data[0].replace(operation=RZGate(angles[0])))
        return circuit

    for seed in (1, 2):
        one = experiment(build, 1, None, angles=12, seed=seed)
        engine = LocalEngine(AerSimulator())
        assert table(run(engine, one)) == pytest.approx(ideal(build, one.values), abs=1e-12)
    assert len(transpiled) == 1
    assert Compiler(None).compile(one).circuit.num_parameters == 11


def test_new_calibration_data_is_a_new_target(transpiled):
    backend = line(7)
    before = Compiler(backend).compile(experiment()).layout[0]
    assert Compiler(line(7)).compile(experiment()).layout[0] == before
    assert len(transpiled) == 1
    end = min(before) if min(before) < 3 else max(before)
    backend.target.update_instruction_properties("measure", (end,), InstructionProperties(1e-6, 0.4))
    assert end not in Compiler(backend).compile(experiment()).layout[0]
    assert len(transpiled) == 2


def test_changing_a_compiled_circuit_leaves_the_cache_alone():
    Compiler(None).compile(experiment()).circuit.clear()
    assert two_qubit_gates(Compiler(None).compile(experiment()).circuit) == 4


def test_fingerprints_see_what_params_do_not():
    def circuit(parities=(0, 1), value=1, angle=0.3, phase=0.0):
        built = QuantumCircuit(2, 1)
        built.append(MultiplexedRy([0.1, 0.2], 1, parities), [0, 1])
        built.append(UnitaryGate(np.diag([1, np.exp(1j * phase)])), [0])
        with built.if_test((built.clbits[0], value)):
            built.ry(angle, 0)
        return circuit_fingerprint(built)

    assert circuit() == circuit()
    others = circuit(parities=(1, 0)), circuit(value=0), circuit(angle=0.3 + 1e-15), circuit(phase=1e-13)
    assert len({circuit(), *others}) == 5


def test_the_cache_drops_what_was_used_longest_ago():
    cache = Cache(4, len)
    for key in ("aa", "bb", "aa", "cc"):
        cache.get(key, lambda key=key: key)
    assert cache.get("aa", str) == "aa"
    assert cache.get("bb", str) == ""


def test_the_best_candidate_of_any_source_wins(monkeypatch):
    def padded(template, target, exact):
        circuit = next(candidates.preset(template, target, exact))
        pair = next(item for item in circuit.data if item.name == "cx")
        circuit.data = [pair, pair, *circuit.data]
        yield circuit

    counts = []
    for sources in [(padded,), (padded, candidates.preset), (candidates.preset, padded)]:
        monkeypatch.setattr(candidates, "SOURCES", sources)
        counts.append(two_qubit_gates(Compiler(line()).compile(experiment()).circuit))
    assert counts[0] >= counts[1] + 2 == counts[2] + 2


@given(st.integers(2, 10), st.integers(2, 3))
def test_nearly_special_gates_stay_exact_on_a_noiseless_backend(digits, width):
    small = 10.0**-digits
    inner = QuantumCircuit(width)
    inner.cx(0, 1)
    inner.ry(small, width - 1)
    inner.rzz(small, 0, 1)
    inner.crx(small, 1, 0)

    def build(angles):
        circuit = coins(angles)
        circuit.remove_final_measurements()
        circuit.append(UnitaryGate(Operator(inner)), range(width))
        circuit.compose(inner, inplace=True)
        circuit.ry(1.0, range(width))
        circuit.measure_all()
        return circuit

    one = experiment(build, 1, None, angles=width)
    outcomes = run(LocalEngine(AerSimulator()), one)
    assert table(outcomes) == pytest.approx(ideal(build, one.values), abs=1e-11, rel=0)


@pytest.mark.parametrize(
    ("one", "two", "expected"),
    [
        (["u3"], "cx", {"u3", "cx"}),
        (["sx", "x"], "cz", {"sx", "x", "rz", "cz"}),
        (["ry"], "ecr", {"ry", "rz", "sx", "ecr"}),
        ([], "cz", {"rz", "sx", "cz"}),
    ],
)
def test_a_noisy_simulator_gets_the_gates_that_its_model_names(one, two, expected):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), two)
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), one)
    gates = set(gate_counts(Compiler(AerSimulator(noise_model=model)).compile(experiment()).circuit))
    assert {two, *one[:1]} <= gates <= expected | {"measure"}


def test_a_simulator_keeps_its_coupling_map():
    backend = AerSimulator(coupling_map=[[0, 1], [1, 0], [1, 2], [2, 1]])
    circuit = Compiler(backend).compile(experiment()).circuit
    pairs = [[circuit.find_bit(q).index for q in item.qubits] for item in circuit.data if item.name == "cx"]
    assert {abs(a - b) for a, b in pairs} == {1}


def test_the_placement_is_no_worse_than_qiskits_and_measures_last():
    device = fake("Kingston")
    compiled = Compiler(device).compile(experiment())
    plain = generate_preset_pass_manager(2, device, seed_transpiler=0).run(experiment().circuit)
    assert circuit_loss(compiled.circuit, device.target) <= circuit_loss(plain, device.target)
    assert compiled.error == pytest.approx(1 - np.exp(-circuit_loss(compiled.circuit, device.target)))
    assert [item.name for item in compiled.circuit.data[-3:]] == ["measure"] * 3
    assert sorted(compiled.layout[0]) == used_qubits(compiled.circuit)
    assert f"${compiled.layout[0][0]}" in qasm3.dumps(compiled.circuit)
    assert 2e-6 < compiled.duration < 5e-6


def test_copies_are_apart_good_and_only_as_many_as_help():
    device = fake("Kingston")
    compiler = Compiler(device, pack=True)
    many = experiment(bindings=256, probes=np.zeros((4, 3)), calibration_shots=100, calibrate_readout=True)
    packed = compiler.compile(many)
    assert packed.copies >= 16
    assert executions(many, packed.copies) * 8 <= executions(many, 1)
    owner = {qubit: copy for copy, qubits in enumerate(packed.layout) for qubit in qubits}
    assert len(owner) == 3 * packed.copies
    assert all(owner[a] == owner[b] for a, b in device.coupling_map if a in owner and b in owner)
    assert is_static(packed.circuit)
    assert max(packed.errors) < 2 * min(packed.errors) + 0.05
    few, single = compiler.compile(experiment(bindings=2)), compiler.compile(experiment(bindings=1))
    assert (few.copies, single.copies) == (2, 1)
    assert single.error <= few.error < packed.error


def test_dynamic_circuits_and_a_callers_layout_are_not_packed():
    device = fake("Kingston")
    assert Compiler(device, pack=True).compile(experiment(dynamic, 40)).copies == 1
    manager = generate_preset_pass_manager(1, device, initial_layout=[4, 5, 6], seed_transpiler=0)
    assert Compiler(device, pass_manager=manager, pack=True).compile(experiment()).layout == ((4, 5, 6),)


class Editing:
    def __init__(self, edit):
        self.edit = edit

    def run(self, circuit):
        self.edit(circuit)
        return circuit


@pytest.mark.parametrize(
    ("manager", "message"),
    [
        (PassManager(), "holds 'ry', which is no gate of"),
        (generate_preset_pass_manager(1, basis_gates=["cx", "rz", "sx"]), r"'cx' on qubits \(2, 0\)"),
        (generate_preset_pass_manager(0, line(9)), "needs 9 qubits, but .* has 5"),
        (Editing(lambda circuit: circuit.add_register(ClassicalRegister(1))), "changed the classical"),
        (Editing(lambda circuit: circuit.rz(Parameter("mine"), 0)), r"added Parameters .*\(mine\)"),
        ("level 2", "pass_manager is 'level 2'"),
    ],
)
def test_what_a_pass_manager_returns_is_checked(manager, message):
    with pytest.raises(ValueError, match=message):
        Compiler(line(), pass_manager=manager).compile(experiment())


def test_what_cannot_fit_is_refused_before_transpiling(transpiled):
    with pytest.raises(ValueError, match=r'needs 6 qubits, but .* has 5.*backend="aer"'):
        Compiler(line()).compile(experiment(coins, angles=6))
    with pytest.raises(ValueError, match=r'no feed-forward.*softmax="compiled"'):
        Compiler(line()).compile(experiment(dynamic))
    with pytest.raises(ValueError, match="measures 64 bits"):
        Compiler(None).compile(experiment(coins, angles=64))
    assert not transpiled
    assert Compiler(line()).compile(experiment(triangle)).copies == 1
