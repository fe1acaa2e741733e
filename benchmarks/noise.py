"""Accuracy on a fake Heron against size, with and without mitigation, beside the baseline's circuits."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeKingston

import qattn
from benchmarks import baseline
from benchmarks.common import Tables, distance, markdown, problem, rmse
from benchmarks.pictures import save_figure
from qattn.backends.simulators.local import LocalEngine
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.template import Template

DEVICE = FakeKingston()
SIZES = ((2, 2), (4, 4), (8, 4), (8, 8))
SEEDS = range(3)
QATTN = {
    f"{projection}, {'mitigated' if mitigate else 'raw'}": {"projection": projection, "mitigate": mitigate}
    for projection in ("block", "compiled")
    for mitigate in (False, True)
}


@dataclass(frozen=True, eq=False)
class Fixed(Template):
    """A circuit without Parameters."""

    given: QuantumCircuit

    def circuit(self) -> QuantumCircuit:
        return self.given


def run_baseline(n: int, d: int, seed: int, shots: int) -> tuple[np.ndarray, ...]:
    """The baseline's circuits after a plain level-2 transpilation, under the noise that qattn's get."""
    manager = generate_preset_pass_manager(2, DEVICE, seed_transpiler=0)
    engine, seeds = LocalEngine(DEVICE, pass_manager=manager), np.random.SeedSequence(seed)

    def sample(circuits: list[QuantumCircuit], shots: int) -> list[np.ndarray]:
        work = [
            Experiment(
                "baseline", Fixed(c), RowDecoder(0, np.zeros(1, int), np.ones(1)), 1, np.array([shots])
            )
            for c in circuits
        ]
        return [one.table("c")[0] / shots for one in engine.execute(work, seeds.spawn(1)[0])]

    with mock.patch.object(baseline, "sample", sample):
        return baseline.run(*baseline.problem(n, d, seed), shots=shots)


def errors(maker: str, n: int, d: int, shots: int) -> np.ndarray:
    """The score RMSE and the errors of attention and output, as means over problems."""
    found = []
    for seed in SEEDS:
        layer, x = problem(n, d, seed)
        if maker == "baseline":
            scores, attention, output = run_baseline(n, d, seed, shots)
        else:
            result = qattn.run(layer, x, backend=DEVICE, shots=shots, seed=seed, **QATTN[maker])
            scores, attention, output = result.scores, result.attention, result.output
        exact = layer.reference(x)
        found.append(
            [rmse(scores, exact.scores), distance(attention, exact.attention), distance(output, exact.output)]
        )
    return np.mean(found, axis=0)


def against_size(images: Path) -> str:
    names, labels = ["score RMSE", "attention error", "output error"], [f"{n} × {d}" for n, d in SIZES]
    figure, found = Figure(figsize=(10, 3.2), layout="constrained"), {}
    panels = figure.subplots(1, 3, sharey=True)
    for maker, style in zip(["baseline", *QATTN], ("ks:", "C0o--", "C0o-", "C1^--", "C1^-"), strict=True):
        found[maker] = np.array([errors(maker, n, d, 20_000) for n, d in SIZES])
        for axes, name, values in zip(panels, names, found[maker].T, strict=True):
            axes.semilogy(labels, values, style, label=maker)
            axes.set(title=name, xlabel="n × d")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save_figure(figure, images / "noise.png")
    rows = [
        [label, maker, *(f"{value:.4f}" for value in values[size])]
        for size, label in enumerate(labels)
        for maker, values in found.items()
    ]
    return markdown(["n × d", "circuits", *names], rows)


def many_shots() -> str:
    rows = []
    for projection in ("compiled", "block"):
        raw, mitigated = (errors(f"{projection}, {kind}", 4, 4, 100_000)[0] for kind in ("raw", "mitigated"))
        rows.append([projection, f"{raw:.4f}", f"{mitigated:.4f}", f"{raw / mitigated:.1f}"])
    return markdown(["projection", "score RMSE, raw", "mitigated", "factor"], rows)


def tables(images: Path) -> Tables:
    yield "mitigation", many_shots()
    yield "noise", against_size(images)
