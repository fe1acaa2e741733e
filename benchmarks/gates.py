"""Two-qubit gates: all-to-all beside the baseline and pytket, and after routing on a fake device."""

from __future__ import annotations

import statistics
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qiskit import ClassicalRegister, QuantumCircuit, qasm2, transpile
from qiskit.circuit.library import UnitaryGate
from qiskit_ibm_runtime.fake_provider import FakeKingston
from scipy.linalg import block_diag

import qattn
from benchmarks import baseline
from benchmarks.common import Tables, markdown, problem
from benchmarks.pictures import save_figure
from qattn import circuits
from qattn.circuits.schmidt import append_state, schmidt_angles
from qattn.compilation import candidates
from qattn.compilation.costs import duration, two_qubit_gates, two_qubit_gates_per_shot

SIZES = (2, 4, 8, 16)
OURS = {
    "score, block": ("score", {}),
    "score, compiled": ("score", {"projection": "compiled"}),
    "row": ("row", {}),
}


def count(name: str, layer: qattn.Attention, x: np.ndarray, **options: object) -> int:
    """The two-qubit gates that ``resources`` reports for one circuit."""
    return qattn.resources(layer, x, **options)[name].two_qubit_gates


def baseline_circuits(d: int) -> dict[str, QuantumCircuit]:
    """The circuits that ``baseline.gate_counts`` counts."""
    x, w_q, w_k, w_v = baseline.problem(d, d)
    blocks = UnitaryGate(block_diag(baseline.dilation(w_q), baseline.dilation(w_k)))
    q, k = baseline.project(w_q, x)[0], baseline.project(w_k, x)[1]
    weights = np.random.default_rng(1).dirichlet(np.ones(d))
    return {
        "score, block": baseline.score_circuit(x[0], x[1], blocks),
        "score, compiled": baseline.compiled_score_circuit(q, k),
        "row": baseline.row_circuit(weights, x, 0, w_v, np.pi / 2),
    }


def flattened(circuit: QuantumCircuit, level: int) -> QuantumCircuit:
    return transpile(circuit, basis_gates=["cx", "u3"], optimization_level=level, seed_transpiler=0)


def through_pytket(circuit: QuantumCircuit) -> int:
    from pytket.passes import FullPeepholeOptimise
    from pytket.qasm import circuit_from_qasm_str

    converted = circuit_from_qasm_str(qasm2.dumps(flattened(circuit, 2)))
    FullPeepholeOptimise().apply(converted)
    return converted.n_2qb_gates()


def all_to_all(images: Path) -> str:
    peers = {
        "baseline, level 2": baseline.two_qubit_gates,
        "baseline, level 3": lambda circuit: flattened(circuit, 3).count_ops()["cx"],
        "baseline, then pytket": through_pytket,
    }
    theirs, rows = [baseline_circuits(d) for d in SIZES], []
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (title, (name, options)) in zip(figure.subplots(1, 3, sharey=True), OURS.items(), strict=True):
        counts = {"qattn": [count(name, *problem(d, d), **options) for d in SIZES]}
        counts |= {peer: [work(one[title]) for one in theirs] for peer, work in peers.items()}
        for (maker, values), style in zip(counts.items(), ("o-", "s--", "x:", "+:"), strict=True):
            rows.append([title, maker, *values])
            axes.loglog(SIZES, values, style, label=maker)
        axes.set(title=title, xlabel="n = d")
        axes.set_xticks(SIZES, map(str, SIZES))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("CX gates")
    figure.axes[1].legend(frameon=False)
    save_figure(figure, images / "gates.png")
    rows.append(["norm", "qattn", *(count("norm", *problem(d, d)) for d in SIZES)])
    return markdown(["circuit", "made by", *(f"n = d = {d}" for d in SIZES)], rows)


def structure() -> str:
    columns = []
    for d in SIZES[1:]:
        layer, x = problem(d, d)
        rng, (w_q, w_k, w_v) = np.random.default_rng(0), (layer.w_q, layer.w_k, layer.w_v)
        sparse = [x * (rng.random(x.shape).argsort(axis=1) < kept) for kept in (2, 1)]
        columns.append(
            {
                "score, dense": count("score", layer, x),
                "score, weights of rank 2": count("score", qattn.Attention(w_q[:2], w_k[:2], w_v), x),
                "score, weights of rank 1": count("score", qattn.Attention(w_q[:1], w_k[:1], w_v), x),
                'row, dense, `values="channel"`': count("row", layer, x),
                "row, 2 features in each token": count("row", layer, sparse[0], normalize=True),
                "row, one-hot tokens": count("row", layer, sparse[1], normalize=True),
                "row, identity `w_v`": count("row", qattn.Attention(w_q, w_k, np.eye(d)), x),
                'row, `values="compiled"`': count("row", layer, x, values="compiled"),
                'row, `values="feedforward"`, in all branches': count("row", layer, x, values="feedforward"),
                'row, `values="feedforward"`, in one shot': in_one_shot(layer, x),
            }
        )
    return markdown(
        ["circuit", *(f"n = d = {d}" for d in SIZES[1:])],
        ([name, *(column[name] for column in columns)] for name in columns[0]),
    )


def in_one_shot(layer: qattn.Attention, x: np.ndarray) -> int:
    return two_qubit_gates_per_shot(qattn.resources(layer, x, values="feedforward")["row"].circuit)


def loads() -> str:
    device, columns = FakeKingston(), []
    for qubits in range(2, 7):
        state = np.random.default_rng(0).random(2**qubits)
        schmidt = QuantumCircuit(qubits)
        append_state(schmidt, schmidt_angles(state).parameterized("state"), schmidt.qubits)
        tree = circuits.amplitude_encoding(circuits.encoding_angles(state).parameterized("state"))
        column = {}
        for name, circuit in {"Schmidt form": schmidt, "tree": tree}.items():
            circuit.add_register(ClassicalRegister(qubits))
            circuit.measure(circuit.qubits, circuit.clbits)
            column[f"{name}, CX"] = flattened(circuit, 1).count_ops()["cx"]
            column[f"{name}, CZ"] = min(map(two_qubit_gates, candidates.make(circuit, device.target, False)))
        columns.append(column)
    return markdown(
        ["load", *(f"{qubits} qubits" for qubits in range(2, 7))],
        ([name, *(column[name] for column in columns)] for name in columns[0]),
    )


def feedforward() -> str:
    device, rows = FakeKingston(), []
    for d, *routes in [(16, "values"), (4, "softmax"), (8, "softmax", "values")]:
        options = dict.fromkeys(routes, "feedforward")
        cost = qattn.resources(*problem(d, d), backend=device, **options)["row"]
        microseconds = f"{duration(cost.circuit, device.target) * 1e6:.0f}"
        gates = cost.two_qubit_gates, two_qubit_gates_per_shot(cost.circuit)
        rows.append([" and ".join(f"`{route}`" for route in routes), d, cost.qubits, *gates, microseconds])
    return markdown(["fed forward", "n = d", "qubits", "CZ, all branches", "CZ, one shot", "µs a shot"], rows)


def routed() -> str:
    device, rows = FakeKingston(), []
    for name, options in [("row", {}), ("row", {"values": "compiled"}), ("score", {})]:
        for d in SIZES[1:]:
            layer, x = problem(d, d)
            rounds = qattn.plan(layer, x, **options).forecast()
            template = next(one for part in rounds for one in part if one.name == name).circuit
            plain = [
                transpile(template, device, optimization_level=2, seed_transpiler=seed).count_ops()["cz"]
                for seed in range(9)
            ]
            ours = count(name, layer, x, backend=device, **options)
            title = name + "".join(f', `{key}="{value}"`' for key, value in options.items())
            rows.append(
                [title, d, ours, statistics.median(plain), min(plain), f"{1 - ours / min(plain):.0%}"]
            )
    return markdown(["circuit", "n = d", "qattn", "level 2, median", "level 2, best", "below the best"], rows)


def packing() -> str:
    from qattn.compilation.schedule import executions

    layer, x = problem(16, 4)
    rows = []
    for projection in ("compiled", "block"):
        options = {"backend": "fake_kingston", "projection": projection, "shots": 1000}
        alone = sum(executions(one, 1) for one in qattn.plan(layer, x, **options).experiments)
        report = qattn.resources(layer, x, **options)
        packed = report.executions - report["row"].executions
        rows.append([projection, report["score"].copies, alone, packed, f"{alone / packed:.1f}"])
    return markdown(["projection", "copies", "executions, one copy", "executions, packed", "factor"], rows)


def tables(images: Path) -> Tables:
    yield "gates", all_to_all(images)
    yield "structure", structure()
    yield "routed", routed()
    yield "loads", loads()
    yield "feedforward", feedforward()
    yield "packing", packing()
