"""Two-qubit gates: all-to-all beside the baseline and pytket, and after routing on a fake device."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit_ibm_runtime.fake_provider import FakeKingston

import qattn
from benchmarks import baseline
from benchmarks.common import Tables, markdown, problem
from benchmarks.pictures import save_figure

SIZES = (2, 4, 8, 16)
OURS = {
    "score, block": ("score", {}),
    "score, compiled": ("score", {"projection": "compiled"}),
    "row": ("row", {}),
}


def count(name: str, layer: qattn.Attention, x: np.ndarray, **options: object) -> int:
    """The two-qubit gates that ``resources`` reports for one circuit, whole unless ``cut`` is given."""
    return qattn.resources(layer, x, **{"cut": False} | options)[name].two_qubit_gates


def baseline_circuits(d: int) -> dict[str, QuantumCircuit]:
    """The circuits that ``baseline.gate_counts`` counts."""
    x, w_q, w_k, w_v = baseline.problem(d, d)
    q, k = baseline.project(w_q, x)[0], baseline.project(w_k, x)[1]
    weights = np.random.default_rng(1).dirichlet(np.ones(d))
    return {
        "score, block": baseline.score_circuit(x[0], x[1], w_q.T @ w_k),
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


def fewest(circuit: QuantumCircuit) -> int:
    """The CX gates of a baseline's circuit after level 2, level 3 or pytket, whichever leaves the fewest."""
    return min(*(flattened(circuit, level).count_ops()["cx"] for level in (2, 3)), through_pytket(circuit))


def by_size(rows: dict[str, list[str] | list[int]], sizes: tuple[int, ...] = SIZES[1:]) -> str:
    return markdown(["n = d", *sizes], ([title, *cells] for title, cells in rows.items()))


def all_to_all(images: Path) -> str:
    stock, rows = [baseline_circuits(d) for d in SIZES], {}
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (title, (name, options)) in zip(figure.subplots(1, 3, sharey=True), OURS.items(), strict=True):
        ours = [count(name, *problem(d, d), **options) for d in SIZES]
        theirs = [fewest(one[title]) for one in stock]
        rows[title] = [f"{own:,} ({other:,})" for own, other in zip(ours, theirs, strict=True)]
        axes.loglog(SIZES, ours, "o-", label="qattn")
        axes.loglog(SIZES, theirs, "s--", label="stock Qiskit or pytket")
        axes.set(title=title, xlabel="n = d")
        axes.set_xticks(SIZES, map(str, SIZES))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("CX gates")
    figure.axes[1].legend(frameon=False)
    save_figure(figure, images / "gates.png")
    return by_size(rows | {"norm": [count("norm", *problem(d, d)) for d in SIZES]}, SIZES)


def structure() -> str:
    columns = []
    for d in SIZES[1:]:
        layer, x = problem(d, d)
        rng, (w_q, w_k, w_v) = np.random.default_rng(0), (layer.w_q, layer.w_k, layer.w_v)
        sparse = [x * (rng.random(x.shape).argsort(axis=1) < kept) for kept in (2, 1)]
        columns.append(
            {
                "score, rank 2": count("score", qattn.Attention(w_q[:2], w_k[:2], w_v), x),
                "score, rank 1": count("score", qattn.Attention(w_q[:1], w_k[:1], w_v), x),
                "row, two-hot tokens": count("row", layer, sparse[0], normalize=True),
                "row, one-hot tokens": count("row", layer, sparse[1], normalize=True),
                "row, identity `w_v`": count("row", qattn.Attention(w_q, w_k, np.eye(d)), x),
                'row, `values="compiled"`': count("row", layer, x, values="compiled"),
                'row, `values="feedforward"`': count("row", layer, x, values="feedforward"),
            }
        )
    return by_size({title: [column[title] for column in columns] for title in columns[0]})


def routed() -> str:
    device, rows = FakeKingston(), {}
    more = {
        'row, `values="compiled"`': ("row", {"values": "compiled"}),
        "row, `cut=4`": ("row", {"cut": 4, "projection": "compiled"}),
    }
    for title, (name, options) in (OURS | more).items():
        rows[title] = []
        for d in SIZES[1:]:
            layer, x = problem(d, d)
            rounds = qattn.plan(layer, x, **options).forecast()
            template = next(one for part in rounds for one in part if one.name == name).circuit
            plain = min(
                transpile(template, device, optimization_level=2, seed_transpiler=seed).count_ops()["cz"]
                for seed in range(9)
            )
            rows[title].append(f"{count(name, layer, x, backend=device, **options):,} ({plain:,})")
    return by_size(rows)


def feedforward() -> str:
    rows = []
    for d, *routes in [(16, "values"), (8, "softmax"), (8, "softmax", "values")]:
        options = dict.fromkeys(routes, "feedforward") | {"backend": "fake_kingston", "cut": False}
        cost = qattn.resources(*problem(d, d), **options)["row"]
        rows.append([", ".join(routes), d, cost.qubits, cost.two_qubit_gates, cost.two_qubit_gates_per_shot])
    return markdown(["fed forward", "n = d", "qubits", "all branches", "one shot"], rows)


def packing() -> str:
    from qattn.compilation.schedule import executions

    layer, x = problem(16, 4)
    rows = []
    for projection in ("compiled", "block"):
        options = {"backend": "fake_kingston", "projection": projection, "shots": 1000, "cut": False}
        alone = sum(executions(one, 1) for one in qattn.plan(layer, x, **options).experiments)
        report = qattn.resources(layer, x, **options)
        rows.append([projection, report["score"].copies, alone, report.executions - report["row"].executions])
    return markdown(["projection", "copies", "alone", "packed"], rows)


def tables(images: Path) -> Tables:
    yield "gates", all_to_all(images)
    yield "structure", structure()
    yield "routed", routed()
    yield "feedforward", feedforward()
    yield "packing", packing()
