"""Routed circuits give their template's outcomes, on the target's couplings, in fewer gates."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeKingston

import qattn
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.compilation.compiler import Compiler
from qattn.compilation.costs import two_qubit_gates
from qattn.compilation.routing import route_parts, router, swaps
from tests.device_cases import forecast

kingston = cache(FakeKingston)


def device(coupling, gates=("cz", "rz", "sx", "x")):
    return Target.from_configuration([*gates, "measure", "reset"], coupling_map=coupling)


LINE, GRID = device(CouplingMap.from_line(14)), device(CouplingMap.from_grid(4, 4), ("cx", "u"))
HEAVY_HEX = device(CouplingMap.from_heavy_hex(5))
ONE_WAY_RING = device(CouplingMap.from_ring(14, bidirectional=False), ("ecr", "rz", "sx", "x"))
TARGETS = {"line": LINE, "grid": GRID, "heavy-hex": HEAVY_HEX, "one-way ring": ONE_WAY_RING}


def hasty(template, target):
    """The candidates of a narrow search for parities, whose detours test more than a short network does."""
    with (
        mock.patch.multiple(router, STATES=12, ATTEMPTS=1, SPARE_WIRES=3, STYLES=router.STYLES[:2]),
        mock.patch.object(swaps, "MAX_QUBITS", 0),
    ):
        return list(route_parts(template, target, True))


@cache
def experiments(n, d, *, sparse=False, **options):
    """The experiments of the stock-Qiskit baseline's random problem."""
    rng = np.random.default_rng(0)
    x = rng.dirichlet(np.ones(d), n)
    w_q, w_k, w_v = rng.normal(size=(d, d)), rng.normal(size=(d, d)), rng.dirichlet(np.ones(d), d).T
    if sparse:
        x, w_v = x * (rng.random((n, d)) < 0.3) + np.eye(n, d), np.eye(d)
    rounds = forecast(
        qattn.Attention(w_q, w_k, w_v), x, backend=None, tokens="pairwise", normalize=sparse, **options
    )
    return [experiment for some in rounds for experiment in some]


def row(n, d, **options):
    return experiments(n, d, projection="compiled", **options)[-1]


def probabilities(circuit, binding):
    """The chance of each value of the classical bits, with every measurement put off to the end."""
    circuit = circuit.assign_parameters(binding, strict=False).decompose(["mux_ry"])
    used = dict.fromkeys(qubit for item in circuit.data for qubit in item.qubits)
    wire = {qubit: index for index, qubit in enumerate(used)}
    count, gates, holder = len(wire), [], {}
    for index, item in enumerate(circuit.data):
        qubits = [wire[qubit] for qubit in item.qubits]
        if item.name == "reset":
            wire[item.qubits[0]], count = count, count + 1
        elif item.name != "measure":
            gates.append((item.operation, qubits))
        elif any(item.qubits[0] in later.qubits for later in circuit.data[index + 1 :]):
            gates.append((UnitaryGate(np.eye(4)[[0, 3, 2, 1]]), [*qubits, count]))
            holder[item.clbits[0]], count = count, count + 1
        else:
            holder[item.clbits[0]] = qubits[0]
    unitary = QuantumCircuit(count)
    for gate, qubits in gates:
        unitary.append(gate, qubits, copy=False)
    unitary.save_probabilities([holder[bit] for bit in circuit.clbits])
    return AerSimulator(method="statevector").run(unitary, shots=1).result().data()["probabilities"]


def check(template, target, candidates=None):
    (routed,) = candidates or hasty(template, target)
    assert (routed.cregs, routed.clbits) == (template.cregs, template.clbits)
    assert set(routed.parameters) <= set(template.parameters)
    for item in routed.data:
        assert target.instruction_supported(item.name, tuple(routed.find_bit(q).index for q in item.qubits))
    values = np.random.default_rng(1).uniform(-np.pi, np.pi, template.num_parameters)
    binding = dict(zip(template.parameters, values, strict=True))
    np.testing.assert_allclose(probabilities(routed, binding), probabilities(template, binding), 0, 1e-11)
    return routed


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("n", "d", "options"),
    [
        (4, 4, {}),
        (5, 3, {}),
        (3, 6, {"values": "compiled"}),
        (6, 4, {"sparse": True}),
        (4, 3, {"softmax": "postselect"}),
        (3, 2, {"softmax": qattn.PostSelect(stages=3), "mask": "causal"}),
    ],
)
def test_rows_keep_their_outcomes(n, d, options, target):
    template = row(n, d, **options).circuit
    assert check(template, TARGETS[target]).parameters == template.parameters


@pytest.mark.parametrize("projection", ["block", "compiled"])
def test_scores_keep_the_phases_that_they_interfere(projection):
    for experiment in experiments(2, 8, projection=projection)[:-1]:
        check(experiment.circuit, HEAVY_HEX)


@st.composite
def circuits(draw):
    """Loads of any pattern, then gates that reveal their phases, then readings of some of the qubits."""
    size = draw(st.integers(2, 5))
    circuit = QuantumCircuit(size)
    order = st.permutations(range(size))

    def multiplexer(qubits):
        masks = range(2 ** (len(qubits) - 1))
        parities = draw(st.permutations(masks) | st.lists(st.sampled_from(masks), max_size=6))
        angles = [Parameter(f"t{len(circuit.data)}_{step}") for step in range(len(parities))]
        circuit.append(MultiplexedRy(angles, len(qubits) - 1, parities, draw(st.sampled_from(masks))), qubits)

    circuit.append(MultiplexedRy([0.7, 1.9], 1), [0, 1])
    circuit.ry(1.1, 1)
    for target in range(2, size):
        multiplexer([target, *draw(st.lists(st.integers(0, target - 1), unique=True, max_size=3))])
    for kind in draw(st.lists(st.sampled_from(["mux", "h", "t", "cx", "cz", "swap", "reset"]), max_size=6)):
        qubits = draw(order)
        if kind == "mux":
            multiplexer(qubits[:3])
        else:
            getattr(circuit, kind)(*qubits[: 2 if kind in ("cx", "cz", "swap") else 1])
    read = draw(order)[: draw(st.integers(1, size))]
    whole = QuantumCircuit(size, len(read)).compose(circuit)
    whole.measure(read, range(len(read)))
    return whole


@settings(max_examples=60)
@given(circuits(), st.sampled_from(list(TARGETS)))
def test_any_multiplexers_and_gates_keep_their_outcomes(template, target):
    check(template, TARGETS[target])
    # With no search for parities, the swaps must serve.
    with mock.patch.object(router, "MAX_STEPS", 0):
        check(template, TARGETS[target], list(route_parts(template, TARGETS[target], True)))


@pytest.mark.parametrize("coupling", [CouplingMap.from_line(9), CouplingMap.from_grid(3, 3)])
def test_a_device_with_no_qubit_to_spare(coupling):
    template = row(4, 4).circuit
    assert template.num_qubits == coupling.size()
    check(template, device(coupling))


def test_tiny_rotations_are_kept_when_exact():
    template = QuantumCircuit(2, 2)
    template.h(0)
    template.append(MultiplexedRy([np.pi / 2, 1e-7], 1), [1, 0])
    template.measure([0, 1], [0, 1])
    check(template, LINE)


@pytest.mark.parametrize(
    ("size", "values", "most"),
    [(4, "channel", 28), (4, "compiled", 14), (8, "channel", 150), (8, "compiled", 76)],
)
def test_rows_on_kingston_take_fewer_gates_than_level_two(size, values, most):
    experiment, target = row(size, size, values=values), kingston().target
    template = experiment.circuit
    plain = [transpile(template, target=target, optimization_level=2, seed_transpiler=s) for s in range(6)]
    ours = two_qubit_gates(check(template, target, [Compiler(kingston()).compile(experiment).circuit]))
    assert ours <= most
    assert ours <= (0.75 if size == 8 else 0.8) * min(map(two_qubit_gates, plain))


@pytest.mark.parametrize(("d", "most"), [(4, 13), (8, 57)])
def test_block_scores_on_kingston_take_the_better_of_swaps_and_parities(d, most):
    experiment = experiments(d, d)[0]
    assert experiment.name == "score"
    compiled = Compiler(kingston()).compile(experiment).circuit
    assert two_qubit_gates(check(experiment.circuit, kingston().target, [compiled])) <= most


def test_qubits_that_cannot_be_read_are_left_out():
    target = Target.from_configuration(["cx", "u"], coupling_map=CouplingMap.from_line(14))
    target.add_instruction(Measure(), {(qubit,): None for qubit in range(5, 14)})
    check(row(4, 4).circuit, target)


def test_routing_is_deterministic_and_leaves_the_template_alone():
    template = row(3, 4).circuit
    before = template.copy()
    assert hasty(template, GRID) == hasty(template, GRID) != []
    assert template == before


def loop(circuit):
    circuit.measure(0, 0)
    with circuit.while_loop((circuit.clbits[0], 1)):
        circuit.x(1)


@pytest.mark.parametrize(
    "add",
    [
        loop,
        lambda circuit: circuit.barrier(),
        lambda circuit: circuit.delay(16, 0),
        lambda circuit: circuit.unitary(random_unitary(4, seed=0), [0, 1]),
        lambda circuit: [circuit.cx(0, qubit) for qubit in range(2, router.MAX_WIRES + 1)],
        lambda circuit: circuit.append(MultiplexedRy(np.ones(2**13), 13), range(14)),
    ],
    ids=["loop", "barrier", "delay", "matrix", "too wide", "too long"],
)
def test_nothing_is_yielded_for_what_it_does_not_handle(add):
    template = QuantumCircuit(router.MAX_WIRES + 1, 1)
    template.append(MultiplexedRy([0.3, 0.4], 1), [1, 0])
    template.measure(1, 0)
    assert hasty(template, HEAVY_HEX)
    add(template)
    assert not list(route_parts(template, HEAVY_HEX, True))


def test_nothing_is_yielded_without_room_couplings_or_readings():
    template = row(4, 4).circuit
    islands = CouplingMap([(a, a + 1) for a in range(11) if a % 4 != 3])
    for target in (device(None), device(CouplingMap.from_line(8)), device(islands)):
        assert not list(route_parts(template, target, True))
    assert not list(route_parts(template.remove_final_measurements(inplace=False), LINE, True))
