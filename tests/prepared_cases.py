"""Experiments on preparations that are built by hand, and their histograms by Qiskit's own linear algebra."""

from collections import defaultdict

import numpy as np
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from qiskit.transpiler import generate_preset_pass_manager

from qattn.circuits.angles import Angles
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.state_templates import ANGLES_OF, FidelityTest, Preparation, Slot
from qattn.experiments.statistics import Statistic


def fidelity(qubits):
    return Statistic(tuple((bit,) for bit in range(qubits)), 1)


def local(qubits):
    return Statistic(fidelity(qubits).parities, qubits)


def each_z(qubits):
    return tuple(Statistic(((bit,),), 1) for bit in range(qubits))


def bonds(qubits):
    return Statistic(tuple((bit, bit + 1) for bit in range(qubits - 1)), qubits - 1)


def assorted(qubits):
    return fidelity(qubits), local(qubits), bonds(qubits), Statistic(((qubits - 1, 0), (1,), ()), 4)


def turns(qubits):
    return [Slot("u", (qubit,)) for qubit in range(qubits)]


def bricks(name, qubits):
    return [Slot(name, (low, low + 1)) for first in (0, 1) for low in range(first, qubits - 1, 2)]


def feature_map(qubits):
    """A ZZ feature map on a line, and a weight with a layer of CZ."""
    return [*turns(qubits), *bricks("rzz", qubits), *turns(qubits), *bricks("cz", qubits), *turns(qubits)]


def prepared(slots, qubits, picks, seed, spread=1.0):
    """States whose angles lie within about ``spread`` of the same centre, whatever the seed."""
    size = sum(ANGLES_OF[slot.name] for slot in slots)
    centre = np.random.default_rng(0).uniform(-np.pi, np.pi, size)
    angles = centre + spread * np.random.default_rng([1, seed]).normal(size=(max(picks) + 1, size))
    return Preparation(qubits, slots, Angles(angles), picks={"turns": np.array(picks)})


def pairs(slots, qubits, queries=2, keys=2, spread=0.1, kind=FidelityTest):
    query, key = np.divmod(np.arange(queries * keys), keys)
    return kind(prepared(slots, qubits, query, 1, spread), prepared(slots, qubits, key, 2, spread))


def experiment_on(template, statistics, shots=None, **more):
    bindings = len(template.angles()[0][1])
    each = None if shots is None else np.full(bindings, shots)
    decoder = RowDecoder(0, np.arange(bindings), np.ones(bindings))
    return Experiment("score", template, decoder, bindings, each, pooled=True, statistics=statistics, **more)


def counted(chances, statistics):
    """The histograms, from a row with the weight of every outcome for each binding."""

    def value(statistic, outcome):
        odd = (sum(outcome >> bit & 1 for bit in parity) % 2 for parity in statistic.parities)
        return min(sum(odd), statistic.most)

    outcomes = range(chances.shape[1])
    return [chances @ np.eye(one.most + 1)[[value(one, k) for k in outcomes]] for one in statistics]


def ideal_chances(experiment):
    circuits = (experiment.template.bound(k).circuit() for k in range(experiment.bindings))
    return np.array([Statevector(one.remove_final_measurements(False)).probabilities() for one in circuits])


def assert_same(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=0, atol=tolerance)


def along_a_line(device, qubits):
    """A pass manager that lays the qubits along working couplings."""
    neighbours = defaultdict(set)
    for (a, b), gate in device.target["cz"].items():
        if gate.error < 0.1:
            neighbours[a].add(b)
            neighbours[b].add(a)
    rng = np.random.default_rng(0)
    while True:
        paths = [[int(rng.choice(list(neighbours)))]]
        for _ in range(3000):
            if len(path := paths.pop()) == qubits:
                return generate_preset_pass_manager(1, device, initial_layout=path)
            paths += [[*path, int(one)] for one in rng.permutation(sorted(neighbours[path[-1]] - set(path)))]
            if not paths:
                break


def statistics_of(qubits):
    """A strategy for any few statistics."""
    parity = st.sets(st.integers(0, qubits - 1), max_size=3).map(tuple)
    statistic = st.builds(Statistic, st.lists(parity, min_size=1, max_size=5).map(tuple), st.integers(1, 5))
    return st.lists(statistic, min_size=1, max_size=3).map(tuple)
