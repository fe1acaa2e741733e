"""Compiling the circuits of attention over states: their gates, their qubits and their outcomes."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import rustworkx as rx
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import is_sound
from qattn.compilation.costs import two_qubit_gates
from qattn.compilation.states.paths import best_paths
from qattn.compilation.states.placer import WorkingChip, place_together
from qattn.experiments.experiment import Experiment
from qattn.experiments.score_templates import PairTest
from qattn.experiments.state_templates import FidelityTest, OverlapTest, StateReading
from tests.device_cases import fake
from tests.state_cases import chances, cz_line, ising, picked, prepared


def pooled(template, *placed_with):
    return Experiment("score", template, None, 2, np.full(2, 100), pooled=True, placed_with=placed_with)


def sides(qubits, entanglement="linear"):
    feature_map = zz_feature_map(qubits, 1, entanglement)
    x = np.random.default_rng(0).normal(size=(2, 2, qubits))
    return [prepared(feature_map, x[seed], cz_line(qubits, seed)) for seed in (0, 1)]


def ising_test(qubits):
    """A pair of tokens, and a probe."""
    states = prepared(ising(qubits), [[0.3], [0.5]])
    states = states.joined(states.turned(np.ones((1, qubits))))
    return OverlapTest(picked(states, [0, 1]), picked(states, [1, 3]))


def layers(circuit):
    return circuit.depth(lambda item: item.name in ("cz", "cx", "ecr"))


@cache
def backend(name):
    if name == "one way":
        line = CouplingMap([(0, 1), (2, 1), (2, 3), (3, 4), (5, 4), (6, 5), (7, 6), (7, 8), (9, 8)])
        return GenericBackendV2(10, ["ecr", "rz", "sx", "x"], coupling_map=line, seed=0)
    return {"none": None, "aer": AerSimulator()}[name] if name in ("none", "aer") else fake(name)


@pytest.mark.parametrize("name", ["none", "aer", "ManilaV2", "one way", "Kingston"])
def test_compiled_circuits_have_the_outcomes_of_their_templates(name):
    compiler, full = Compiler(backend(name)), sides(4, "full")
    for template in (
        FidelityTest(*sides(4)),
        FidelityTest(*full),
        OverlapTest(*full),
        ising_test(4),
        StateReading(full[0]),
    ):
        circuit = compiler.compile(experiment := pooled(template)).circuit
        row = experiment.values[1]
        np.testing.assert_allclose(chances(circuit, row), chances(experiment.circuit, row), atol=1e-10)


def test_copies_follow_the_direction_of_their_couplings():
    experiment = pooled(FidelityTest(*sides(2)))
    compiled, row = Compiler(backend("one way"), pack=True).compile(experiment), experiment.values[0]
    one = chances(experiment.circuit, row)
    assert compiled.copies == 3
    np.testing.assert_allclose(chances(compiled.circuit, row), np.kron(one, np.kron(one, one)), atol=1e-10)


@pytest.mark.parametrize(("qubits", "copies"), [(20, 4), (50, 1)])
def test_a_mirror_on_a_line_keeps_every_gate_and_needs_no_swap(qubits, copies):
    query, _ = sides(qubits)
    compiled = Compiler(backend("Kingston"), pack=True).compile(pooled(FidelityTest(query, query)))
    assert (two_qubit_gates(compiled.single), layers(compiled.single)) == (6 * (qubits - 1), 12)
    assert compiled.copies == copies
    assert is_sound(compiled.circuit, compiled.gates.target)


def test_gates_that_undo_each_other_stay():
    twice = QuantumCircuit(2)
    twice.cz([0, 0], [1, 1])
    assert (
        two_qubit_gates(Compiler(backend("ManilaV2")).compile(pooled(StateReading(prepared(twice)))).circuit)
        == 2
    )


@pytest.mark.parametrize("qubits", [100, 113])
def test_the_longest_lines_fit_on_working_qubits(qubits):
    chip = WorkingChip(backend("Kingston").target)
    placer, _ = place_together([FidelityTest(*sides(qubits)).parameterized_circuit], chip)
    assert placer.pairs == set(pairwise(range(qubits)))
    assert len(set(placer.best.qubits)) == qubits
    assert all(chip.target["cz"][pair].error < 1 for pair in pairwise(placer.best.qubits))


@pytest.mark.parametrize("length", [1, 7, 10, 13])
def test_a_line_takes_the_best_of_all_paths(length):
    graph, rng = rx.generators.hexagonal_lattice_graph(2, 2), np.random.default_rng(length)
    coupled = rx.adjacency_matrix(graph) > 0
    sites, bonds = rng.random(len(coupled)), np.where(coupled, rng.random(coupled.shape), np.inf)
    bonds, sites[5] = bonds + bonds.T, np.inf
    paths = [[qubit] for qubit in range(len(sites))]
    for _ in range(length - 1):
        paths = [[*path, near] for path in paths for near in graph.neighbors(path[-1]) if near not in path]

    def loss(path):
        return sites[path].sum() + sum(bonds[pair] for pair in pairwise(path))

    found = best_paths(np.tile(sites, (length, 1)), np.ones(length - 1), bonds)
    assert loss(found[0]) == pytest.approx(min(map(loss, paths)), rel=0.02 * (length > 9))


@pytest.mark.parametrize(("qubits", "count"), [(4, 55), (20, 327)])
def test_the_test_qubit_walks_along_the_data(qubits, count):
    assert two_qubit_gates(Compiler(backend("Kingston")).compile(pooled(ising_test(qubits))).circuit) == count


@pytest.mark.parametrize("entanglement", ["linear", "full"])
def test_circuits_that_calibrate_each_other_share_their_qubits(entanglement):
    query, key = sides(4, entanglement)[0], prepared(ising(4), [[0.3], [0.5]])
    tests = [FidelityTest(query, key), FidelityTest(query, query), FidelityTest(key, key)]
    compiler = Compiler(backend("GuadalupeV2"), pack=True)
    compiled = [compiler.compile(pooled(one, *tests)) for one in tests]
    assert compiled[0].layout == compiled[1].layout == compiled[2].layout
    assert len({one.error for one in compiled}) == 3
    for test, one in zip(tests, compiled, strict=True):
        row = test.values_of(2)[1]
        np.testing.assert_allclose(
            chances(one.single, row), chances(test.parameterized_circuit, row), atol=1e-10
        )


def test_a_circuit_wider_than_the_working_qubits_is_refused():
    broken = GenericBackendV2(4, coupling_map=CouplingMap.from_line(4), seed=0)
    broken.target["cx"][2, 3].error = broken.target["cx"][3, 2].error = 1
    with pytest.raises(ValueError, match="needs 4 qubits, and working gates join only 3"):
        Compiler(broken).compile(pooled(FidelityTest(*sides(4))))


def test_pairs_of_tokens_of_one_form_share_a_compiled_circuit():
    compiler = Compiler(backend("Kingston"))
    first, second = (
        compiler.compile(pooled(PairTest((ising(4, 0.3), ising(4, t)), None))) for t in (0.5, 0.9)
    )
    assert first is second
    assert two_qubit_gates(first.circuit) <= 70


def test_ibm_s_client_twirls_them():
    client = pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
    options = pytest.importorskip("qiskit_ibm_runtime", "0.52.1").SamplerOptions(
        twirling={"enable_gates": True}
    )
    for experiment in (pooled(FidelityTest(*sides(20))), pooled(ising_test(2))):
        circuit = Compiler(backend("Kingston")).compile(experiment).circuit
        values = experiment.values[:, [parameter.index for parameter in circuit.parameters]]
        program, _ = client.prepare([(circuit, values)], options, 64, backend=backend("Kingston"))
        assert layers(program.items[0].circuit) == layers(circuit)
