"""Errors under realistic noise: what each of qattn's steps gains, and what twirling and decoupling do."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager

import qattn
from benchmarks import baseline
from benchmarks.common import QUANTITIES, Tables, distance, guessed, markdown, peaked, peaked_arrays, rmse
from benchmarks.device import NOISIER
from benchmarks.pictures import save_figure
from qattn.backends.names import resolve
from qattn.backends.simulators.choice import fake_device
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.template import Template

TOKENS, FEATURES, SHOTS = 4, (2, 4, 8), 20_000
#: Each seed draws a problem and a drift.
SEEDS = range(3)
GUESS, STOCK = "uniform guess", "stock Qiskit"
#: Each adds one step to the one before it. All have the block projection, as the stock circuits do.
STEPS = {
    "qattn's circuits": {"cut": False, "mitigate": False},
    "mitigated": {"cut": False},
    "mitigated and cut": {"cut": 4},
}


@dataclass(frozen=True, eq=False)
class Fixed(Template):
    """A circuit without Parameters."""

    given: QuantumCircuit

    def circuit(self) -> QuantumCircuit:
        return self.given


def run_baseline(n: int, d: int, seed: int, noise: float) -> tuple[np.ndarray, ...]:
    """The baseline's circuits after a plain level-2 transpilation, under the noise that qattn's get."""
    device = fake_device("fake_kingston")
    manager = generate_preset_pass_manager(2, device, seed_transpiler=0)
    engine = resolve("realistic_kingston", pass_manager=manager, noise=noise)
    seeds, layer = np.random.SeedSequence(seed), peaked(n, d, seed)[0]

    def sample(circuits: list[QuantumCircuit], shots: int) -> list[np.ndarray]:
        work = [
            Experiment(
                "baseline", Fixed(c), RowDecoder(0, np.zeros(1, int), np.ones(1)), 1, np.array([shots])
            )
            for c in circuits
        ]
        stage = engine.stage(work, "")
        for job in stage.jobs:
            job.counts = engine.counts(stage, job, seeds.spawn(1)[0], None)
        return [one.table("c")[0] / shots for one in stage.outcomes()]

    with mock.patch.object(baseline, "sample", sample):
        return baseline.run(*peaked_arrays(n, d, seed), beta=layer.beta, eta=layer.eta, shots=SHOTS)


def errors(
    maker: str | dict[str, object], n: int, d: int, seeds: range = SEEDS, noise: float = 1.0
) -> np.ndarray:
    """The mean errors over the seeds of a guess, the stock circuits, or a run with these options."""
    found = []
    for seed in seeds:
        layer, x = peaked(n, d, seed)
        if maker == GUESS:
            scores, attention, output = guessed(layer, x).values()
        elif isinstance(maker, str):
            scores, attention, output = run_baseline(n, d, seed, noise)
        else:
            result = qattn.run(
                layer,
                x,
                seed=seed,
                **{"backend": "realistic_kingston", "shots": SHOTS, "noise": noise} | maker,
            )
            scores, attention, output = result.scores, result.attention, result.output
        exact = layer.reference(x)
        found.append(
            [rmse(scores, exact.scores), distance(attention, exact.attention), distance(output, exact.output)]
        )
    return np.mean(found, axis=0)


def against_size(images: Path) -> str:
    figure, rows = Figure(figsize=(10, 3.2), layout="constrained"), []
    panels = figure.subplots(1, 3, sharey=True)
    for (name, maker), style in zip(
        ({GUESS: GUESS, STOCK: STOCK} | STEPS).items(), ("kx-", "ks:", "o--", "^-", "D-"), strict=True
    ):
        found = np.array([errors(maker, TOKENS, d) for d in FEATURES])
        noisier = errors(maker, TOKENS, FEATURES[-1], noise=NOISIER)
        rows.append([name, *(f"{value:.4f}" for value in [*found[-1], *noisier])])
        for axes, title, values in zip(panels, QUANTITIES, found.T, strict=True):
            axes.semilogy([str(d) for d in FEATURES], values, style, label=name)
            axes.set(title=title, xlabel="features")
    panels[0].set_ylabel("error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save_figure(figure, images / "noise.png")
    return markdown(
        [f"d = {FEATURES[-1]}", *QUANTITIES, *(f"{name} at {NOISIER}" for name in QUANTITIES)], rows
    )


def suppression() -> str:
    """What is left after calibration, from the noisy probabilities themselves, so without shot noise."""
    rows, devices = [], ("realistic_kingston", "realistic_pittsburgh")
    for circuits, route, case in [
        ("whole", {"cut": False}, (TOKENS, FEATURES[-1], SEEDS)),
        ("cut", {"projection": "compiled"}, (8, 16, SEEDS[:1])),
    ]:
        rows.append([f"{circuits}, {GUESS}", *(f"{value:.4f}" for value in errors(GUESS, *case))])
        for name in ("neither", "decoupling", "twirling"):
            own = {
                "twirling": {"enable_gates": name == "twirling"},
                "dynamical_decoupling": {"enable": name == "decoupling"},
            }
            options = route | {"shots": None, "sampler_options": own}
            found = np.mean([errors(options | {"backend": device}, *case) for device in devices], axis=0)
            rows.append([f"{circuits}, {name}", *(f"{value:.4f}" for value in found)])
    return markdown(["circuits", *QUANTITIES], rows)


def tables(images: Path) -> Tables:
    yield "noise", against_size(images)
    yield "suppression", suppression()
