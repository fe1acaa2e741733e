"""Packing, twirling and decoupling on a backend that is run through its own ``run``."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, get_standard_gate_name_mapping
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error

from qattn.backends.names import resolve
from qattn.backends.simulators.local import LocalEngine
from qattn.compilation.circuit_analysis import used_qubits
from qattn.compilation.sampler_options import RANDOMIZATIONS
from tests.device_cases import (
    Foreign,
    assert_sampled_from,
    experiment,
    fake,
    ideal,
    line,
    run,
    table,
    triangle,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
TWIRLED = {"calibrate_readout": True, "calibration_shots": 64}


def sent(backend):
    """The circuits that it got, with their shots, but for those that calibrate readout."""
    calls = [(one, options["shots"]) for circuits, options in backend.calls for one in circuits]
    return [call for call in calls if call[0].num_nonlocal_gates()]


def test_a_backend_of_ones_own_gets_packed_circuits():
    backend, one = Foreign(line(11).target, hardware=True), experiment(bindings=6, shots=2000)
    outcomes = run(resolve(backend), one)
    assert [len(used_qubits(circuit)) for circuit, _ in sent(backend)] == [9, 9]
    assert_sampled_from(table(outcomes), ideal(triangle, one.values))


def test_copies_run_apart_on_a_backend_that_turns_out_to_be_too_small_for_them():
    backend, one = Foreign(line(80, noise_info=False).target), experiment(bindings=20, shots=500)
    for name in ("cx", "measure"):
        for qubits in backend.target[name]:
            backend.target.update_instruction_properties(name, qubits, InstructionProperties(1e-7, 0.01))
    outcomes = run(resolve(backend), one)
    first, *others = [len(used_qubits(circuit)) for circuit, _ in sent(backend)]
    assert first > 40
    assert others == [3] * 20
    assert_sampled_from(table(outcomes), ideal(triangle, one.values))


@pytest.mark.parametrize(("hardware", "widths"), [(True, [12]), (False, [3] * 4)])
def test_a_simulator_of_ones_own_is_spared_the_joint_state_of_many_copies(hardware, widths):
    backend, one = Foreign(line(19).target, hardware=hardware), experiment(bindings=4, shots=500)
    outcomes = run(resolve(backend), one)
    assert [len(used_qubits(circuit)) for circuit, _ in sent(backend)] == widths
    assert_sampled_from(table(outcomes), ideal(triangle, one.values))


def test_aer_runs_each_copy_alone_with_the_noise_of_its_own_qubits():
    device, one = line(11), experiment(bindings=5, shots=None)
    expected = run(LocalEngine(device), one)
    assert set(expected.copy) == {0, 1, 2}
    engine = LocalEngine(AerSimulator.from_backend(device))
    assert table(run(engine, one)) == pytest.approx(table(expected), abs=1e-7)
    assert_sampled_from(table(run(engine, replace(one, shots=np.full(5, 20_000)))), table(expected))


@pytest.mark.parametrize(("options", "count"), [(None, RANDOMIZATIONS), ({"num_randomizations": 10}, 10)])
def test_twirled_circuits_differ_share_the_shots_and_keep_the_outcomes(options, count):
    backend, one = Foreign(line(3).target, hardware=True), experiment(bindings=2, shots=4020, **TWIRLED)
    outcomes = run(resolve(backend, sampler_options=options and {"twirling": options}), one)
    circuits, shots = zip(*sent(backend), strict=True)
    assert len({repr(circuit.data[:]) + str(circuit.count_ops()) for circuit in circuits}) == 2 * count
    assert sum(shots) == 2 * 4020
    assert {name for circuit in circuits for name in circuit.count_ops()} <= set(backend.target)
    assert_sampled_from(table(outcomes), ideal(triangle, one.values))


def test_pooled_copies_share_the_twirls_out_among_them():
    backend = Foreign(line(11).target, hardware=True)
    one = experiment(bindings=2, shots=3072, pooled=True, **TWIRLED | {"calibration_shots": 3072})
    outcomes = run(resolve(backend), one)
    # Three copies, each under three twirls, for each of two bindings.
    assert [len(used_qubits(circuit)) for circuit, _ in sent(backend)] == [9] * 6
    assert_sampled_from(table(outcomes), ideal(triangle, one.values))


def test_twirling_keeps_a_coherent_error_from_adding_up():
    def repeated(_):
        circuit = QuantumCircuit(2, 2)
        for _ in range(20):
            circuit.cx(0, 1)
            circuit.barrier()
        circuit.measure([0, 1], [0, 1])
        return circuit

    model = NoiseModel(["cx", "rz", "sx", "x"])
    model.add_all_qubit_quantum_error(coherent_unitary_error(np.kron(RXGate(0.1), np.eye(2))), "cx")
    backend = AerSimulator.from_backend(line(2), noise_model=model)
    one = experiment(repeated, 1, 4000, angles=0, **TWIRLED)
    plain = LocalEngine(
        backend,
        sampler_options={"twirling": {"enable_gates": False}, "dynamical_decoupling": {"enable": False}},
    )
    assert table(run(plain, one))[0, 0] / 4000 == pytest.approx(np.cos(1) ** 2, abs=0.04)
    # A random walk of 20 steps of 0.1 leaves 0.95 on average.
    assert table(run(resolve(backend), one))[0, 0] / 4000 > 0.85


@pytest.mark.parametrize("twirl", [False, True])
def test_decoupling_fills_the_waits_of_the_qubits_in_use(twirl):
    backend, one = Foreign(fake("ManilaV2").target), experiment(bindings=1, shots=128, **TWIRLED)
    options = {"dynamical_decoupling": {"enable": True}, "twirling": {"enable_gates": twirl}}
    outcomes = run(resolve(backend, sampler_options=options), one)
    for circuit, _ in sent(backend):
        assert len({item.qubits for item in circuit.data if len(item.qubits) == 1}) == 3
        assert circuit.count_ops()["x"] >= 2
        assert "delay" in circuit.count_ops()
    assert_sampled_from(table(outcomes), ideal(triangle, one.values))


def reused(angles):
    """It is not static, so it is decoupled and not twirled."""
    circuit = QuantumCircuit(2, 2)
    circuit.ry(angles[0], 0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.measure(1, 1)
    return circuit


@pytest.mark.parametrize(
    ("gates", "dt", "duration", "lacking"),
    [
        (["u", "cx"], 1e-9, 1e-7, "the instruction 'x'"),
        (["rz", "sx", "x", "cx", "delay"], None, 1e-7, "dt"),
        (["rz", "sx", "x", "cx", "delay"], 1e-9, None, "a duration for 'cx'"),
        (["rz", "sx", "x", "cx", "delay"], 1e-9, 1e-7, None),
    ],
)
def test_a_target_without_a_schedule_runs_without_decoupling_unless_it_is_asked(gates, dt, duration, lacking):
    target = Target(num_qubits=2, dt=dt)
    for gate in map(get_standard_gate_name_mapping().get, [*gates, "measure"]):
        places = [(0, 1), (1, 0)] if gate.num_qubits == 2 else [(0,), (1,)]
        stated = None if gate.name == "delay" else InstructionProperties(duration, 0.01)
        target.add_instruction(gate, dict.fromkeys(places, stated))
    backend, one = Foreign(target, hardware=True), experiment(reused, 1, 128, angles=1, **TWIRLED)
    assert table(run(resolve(backend), one))[0, 2:].sum() == 128
    assert ("delay" in sent(backend)[0][0].count_ops()) == (lacking is None)
    if lacking:
        with pytest.raises(ValueError, match=f"ask for dynamical decoupling.* lacks {lacking}"):
            run(resolve(backend, sampler_options={"dynamical_decoupling": {"enable": True}}), one)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"twirling": {"enable_measure": True}}, "twirling.enable_measure"),
        ({"max_execution_time": 5}, "max_exec"),
    ],
)
def test_options_that_only_ibm_applies_are_refused(options, name):
    with pytest.raises(ValueError, match=rf"set {name}.*only IBM's runtime knows.*twirling\.enable_gates"):
        LocalEngine(fake("ManilaV2"), sampler_options=options)
