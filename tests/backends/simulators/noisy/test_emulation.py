from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.transpiler import InstructionProperties, generate_preset_pass_manager
from qiskit_aer import AerSimulator

from qattn.backends.simulators.local import LocalEngine
from qattn.backends.simulators.noiseless.probabilities import probabilities
from qattn.backends.simulators.noisy import emulation
from qattn.backends.simulators.noisy.density import DensitySimulator
from qattn.backends.simulators.noisy.noise import DeviceNoise
from qattn.backends.simulators.noisy.parts import noisy_parts
from qattn.compilation.sampler_options import Suppression
from tests.device_cases import (
    assert_sampled_from,
    coins,
    dynamic,
    experiment,
    fake,
    line,
    run,
    table,
    triangle,
)
from tests.emulated_cases import emulated

PLAIN = {"twirling": {"enable_gates": False}, "dynamical_decoupling": {"enable": False}}


def apart(angles):
    """A triangle and a qubit that nothing connects with it."""
    circuit = QuantumCircuit(4, 4)
    circuit.compose(triangle(angles), [0, 1, 3], [0, 3, 1], inplace=True)
    circuit.compose(coins(angles[:1]), [2], [2], inplace=True)
    return circuit


@pytest.mark.parametrize("scheduling", [None, "alap"])
def test_the_noise_is_that_of_aers_whole_model(scheduling):
    device, one = fake("ManilaV2"), experiment(apart, 2, None, calibrate_readout=True)
    manager = generate_preset_pass_manager(
        1, device, initial_layout=[4, 3, 0, 2], scheduling_method=scheduling, seed_transpiler=0
    )
    fast = run(LocalEngine(device, pass_manager=manager, sampler_options=PLAIN), one)
    whole = run(LocalEngine(AerSimulator.from_backend(device), pass_manager=manager), one)
    assert table(fast) == pytest.approx(table(whole), abs=1e-9)
    assert table(fast.readout[0]) == pytest.approx(table(whole.readout[0]), abs=1e-9)
    assert table(fast.readout[0])[0, 0] < 0.95


@pytest.mark.parametrize("build", [apart, dynamic])
def test_aers_own_shots_follow_the_probabilities(build):
    backend = line(4, control_flow=True)
    for name, error in [("cx", 0.08), ("measure", 0.07), ("sx", 0.01)]:
        for number, qubits in enumerate(backend.target[name]):
            entry = InstructionProperties(2e-6, error * (1 + number / 4))
            backend.target.update_instruction_properties(name, qubits, entry)
    engine, one = LocalEngine(backend), experiment(build, 1, 12_000)
    assert_sampled_from(table(run(engine, one)), table(run(engine, replace(one, shots=None))))


@pytest.mark.parametrize("method", ["exact", "sampled", "trajectories"])
@pytest.mark.parametrize(("build", "device"), [(apart, "ManilaV2"), (dynamic, "Pittsburgh")])
def test_counts_follow_the_probabilities_and_the_seed(monkeypatch, method, build, device):
    engine, one = LocalEngine(fake(device), realistic=True), experiment(build, 2, 3000)
    one = replace(one, template=one.template.bound(np.array([0, 0])))
    chances = table(run(engine, replace(one, shots=None)))
    monkeypatch.setattr(emulation, "_methods", lambda *_: {"exact": 1.0, method: 0.0})
    counts = table(run(engine, one))
    assert_sampled_from(counts, chances)
    assert counts.sum(axis=1).tolist() == [3000, 3000]
    assert (counts == table(run(engine, one))).all()
    assert (counts[0] != counts[1]).any()


def test_each_copy_has_its_own_noise_and_calibration():
    device = fake("Kingston")
    engine = LocalEngine(device)
    one = experiment(coins, 5, None, angles=1, probes=np.array([[np.pi]]), calibrate_readout=True)
    outcomes = run(engine, one)
    flips = np.array([device.target["measure"][q].error for q in engine.compiler.compile(one).layout])
    assert len(set(flips)) > 2
    assert [table(own)[0, 1] for own in outcomes.readout] == pytest.approx(flips)
    assert [table(own)[0, 0] for own in outcomes.probes] == pytest.approx(flips, abs=1e-3)
    ones, flip = np.sin(one.values[:5, 0] / 2) ** 2, flips[outcomes.copy]
    assert table(outcomes)[:, 1] == pytest.approx(ones * (1 - flip) + (1 - ones) * flip, abs=1e-3)


STEP = st.tuples(
    st.sampled_from(["u", "u", "cx", "cx", "measure", "reset", "if"]),
    st.permutations(range(4)),
    st.floats(0, 3),
)


@settings(max_examples=60)
@given(st.lists(STEP, max_size=20))
def test_without_noise_any_dynamic_circuit_agrees_with_statevectors(program):
    circuit = QuantumCircuit(4, 4)
    for qubit in range(4):
        circuit.u(0.5 + qubit / 2, qubit, 0, qubit)
    for kind, (a, b, c, _), angle in program:
        if kind == "if":
            with circuit.if_test((circuit.clbits[c], 1)):
                circuit.u(angle, 1, 2, a)
                circuit.cx(a, b)
        else:
            getattr(circuit, kind)(*{"u": (angle, 2 * angle, 1, a), "reset": (a,)}.get(kind, (a, b)))
    circuit.measure([0, 1], [3, 2])
    noise = DeviceNoise(line(noise_info=False).target)
    found = emulated(circuit, noise)[0]
    assert found == pytest.approx(np.bincount(*probabilities(circuit), 16), abs=1e-12)


def test_a_circuit_with_too_many_branches_is_left_to_shots():
    circuit = QuantumCircuit(1, 30)
    for bit in range(30):
        circuit.sx(0)
        circuit.measure(0, bit)
    (part,) = noisy_parts(circuit, DeviceNoise(fake("ManilaV2").target), Suppression())
    assert DensitySimulator(part).seconds() == np.inf
    engine, one = LocalEngine(fake("ManilaV2")), experiment(lambda _: circuit, 1, 40, angles=0)
    assert len(run(engine, one).outcome) == 40
    with pytest.raises(ValueError, match=r"would not fit in memory\. Give a number of shots"):
        engine.check([replace(one, shots=None)])
