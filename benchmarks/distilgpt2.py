"""Put every layer of distilgpt2 on circuits, and measure what centring and a precision save in shots.

    python -m benchmarks.distilgpt2

Needs Hugging Face transformers, which downloads the model on first use.
"""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.common import markdown
from qattn.torch import on_circuits

MODEL = "distilbert/distilgpt2"
TEXT = (
    "The ferry left the harbor at six in the morning, and by noon the island was in sight. "
    "Most of the passengers had never been there before."
)
BUDGETS = ({"shots": 10**4}, {"shots": 10**5}, {"shots": 10**6}, {"precision": 0.01})


class Measured(NamedTuple):
    """Means over seeds: the shots of a pass, and the next tokens' KL divergence from the original model."""

    shots: float
    divergence: float


@torch.no_grad()
def measure(model: nn.Module, tokens: Tensor, seeds: int, **options: Any) -> Measured:
    """One pass over the tokens for each seed, with all layers on circuits."""
    exact, runs = model(tokens).logits.double().log_softmax(dim=-1), []
    for seed in range(seeds):
        with on_circuits(model, backend="numpy", seed=seed, **options) as usage:
            found = model(tokens).logits.double().log_softmax(dim=-1)
        runs.append((usage.shots, (exact.exp() * (exact - found)).sum(dim=-1).mean().item()))
    return Measured(*np.mean(runs, axis=0).tolist())


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--text", default=TEXT)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    tokens = AutoTokenizer.from_pretrained(MODEL)(arguments.text, return_tensors="pt").input_ids
    if arguments.seeds < 1 or tokens.numel() < 2:
        parser.error("--seeds must be at least 1, and --text needs two tokens or more")
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()
    for dtype in (torch.float64, torch.float32):
        original = model.to(dtype)(tokens).logits
        with on_circuits(model, backend="numpy", shots=None):
            error = (model(tokens).logits - original).abs().max()
        print(f"shots=None in {dtype}: logits of up to {original.abs().max():.0f} differ by {error:.1e}")

    rows = []
    for budget in BUDGETS:
        centred, plain = (
            measure(model, tokens, arguments.seeds, centre=on, **budget) for on in (True, False)
        )
        # The divergence falls as 1 / shots, so its product with the shots is what an error costs.
        saving = plain.shots * plain.divergence / (centred.shots * centred.divergence)
        ((name, value),) = budget.items()
        rows.append(
            [f"`{name}={value:_}`", f"{centred.shots:.1e}", centred.divergence, plain.divergence, saving]
        )
    print(f"\n{tokens.numel()} tokens, {arguments.seeds} seeds\n")
    print(
        markdown(["budget", "shots in all", "KL divergence", "with `centre=False`", "saving in shots"], rows)
    )


if __name__ == "__main__":
    main()
