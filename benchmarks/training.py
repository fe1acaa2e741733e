"""The loss that each kind of gradient reaches for its device time. Run: python -m benchmarks.training"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from qiskit.circuit.library import real_amplitudes, zz_feature_map

from benchmarks.common import markdown
from qattn.torch import QuantumStateAttention

QUBITS, TOKENS, SEQUENCES, SEEDS = 3, 3, 2, range(2)
DEVICE = {"backend": "realistic_kingston", "shots": 10_000}
SECONDS = (0, 150, 300)


def model(seed: int) -> QuantumStateAttention:
    """Three weights of six angles each, with beta and eta."""
    weights = [real_amplitudes(QUBITS, reps=1)] * 3
    return QuantumStateAttention(zz_feature_map(QUBITS, reps=1), *weights, beta=3.0, seed=seed)


def task(seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Random tokens, and the outputs of a teacher whose angles are far from the student's first ones."""
    torch.manual_seed(seed)
    x, teacher = torch.rand(SEQUENCES, TOKENS, QUBITS) * torch.pi, model(seed).requires_grad_(False)
    for angles in (teacher.query_angles, teacher.key_angles, teacher.value_angles):
        angles.normal_()
    return x, teacher(x)


def train(gradient: str, seed: int) -> tuple[float, list[float]]:
    """The seconds of a step, and the noiseless loss after the last step that each of SECONDS pays for."""
    (x, target), student = task(seed), model(seed).set_mode("circuits", gradient=gradient, **DEVICE)
    optimizer, step = torch.optim.Adam(student.parameters(), lr=0.1), student.resources(x).seconds
    history = []
    while True:
        history.append((student.seconds_spent, (student.twin(x).output - target).square().mean().item()))
        if student.seconds_spent + step > SECONDS[-1]:
            return step, [[loss for spent, loss in history if spent <= limit][-1] for limit in SECONDS]
        optimizer.zero_grad()
        (student(x) - target).square().mean().backward()
        optimizer.step()


def main() -> None:
    warnings.filterwarnings("ignore", "no score stands out")
    rows = []
    for gradient in ("shift", "spsa", "twin"):
        steps, losses = zip(*(train(gradient, seed) for seed in SEEDS), strict=True)
        rows.append([f'`"{gradient}"`', np.mean(steps), *np.mean(losses, axis=0)])
    times = [f"loss at {limit} s" for limit in SECONDS]
    print(markdown(["gradient", "seconds a step", *times], rows))
    guess = np.mean([task(seed)[1].var(dim=(0, 1), correction=0).mean() for seed in SEEDS])
    print(f"\nGuessing each output's mean gives {guess:.2g}.")


if __name__ == "__main__":
    main()
