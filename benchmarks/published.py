"""The realistic devices beside what the real ones were published to read.

The figures are those of the "QML Kernel" benchmark in the Unitary Foundation's metriq-data,
https://github.com/unitaryfoundation/metriq-data, under the licence CC BY 4.0. They were taken in November and
December 2025, with 1,000 shots.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from qiskit.circuit.library import zz_feature_map

import qattn
from benchmarks.common import Tables, markdown, new_processes
from benchmarks.device import DRIFTS, NOISIER

WIDTHS = (4, 6, 8, 10, 20, 30, 50)
#: For each width, the share of shots in which a ZZ feature map on a line and its inverse read all zeros.
PUBLISHED = {
    "kingston": (0.946, 0.905, 0.855, 0.826, 0.600, 0.460, 0.201),
    "boston": (0.964, 0.945, 0.904, 0.866, 0.742, 0.588, 0.159),
    "pittsburgh": (0.936, 0.899, 0.739, 0.678, 0.435, 0.392, 0.223),
    "torino": (0.929, 0.840, 0.789, 0.758, 0.488, 0.279, 0.064),
    "fez": (0.758, 0.778, 0.664, 0.773, 0.372, 0.289, 0.137),
    "marrakesh": (0.941, 0.907, 0.824, 0.794, 0.443, 0.379, 0.108),
}
SHOWN = (4, 10, 20, 50)


def all_zeros(device: str, noise: float) -> np.ndarray:
    """The same shares on the realistic device. The circuit is that of a token's fidelity with itself."""
    shares = np.zeros((len(WIDTHS), DRIFTS))
    options = {"backend": f"realistic_{device}", "noise": noise, "softmax": "host", "mitigate": False}
    for place, width in enumerate(WIDTHS):
        layer = qattn.StateAttention(zz_feature_map(width, reps=1, entanglement="pairwise"))
        for drift in range(DRIFTS):
            x = np.tile(np.random.default_rng(drift).uniform(0, 2 * np.pi, width), (2, 1))
            shares[place, drift] = qattn.run(layer, x, shots=1000, seed=drift, **options).scores[0, 1]
    return shares.mean(axis=1)


def tables(images: Path) -> Tables:
    rows = []
    with new_processes() as pool:
        for device, real in PUBLISHED.items():
            usual, noisier = pool.map(all_zeros, [device] * 2, (1.0, NOISIER))
            cells = [
                f"**{real[place]:.2f}**, {usual[place]:.2f}, {noisier[place]:.2f}"
                for place in map(WIDTHS.index, SHOWN)
            ]
            # A share falls exponentially with the error rates.
            rows.append([device.title(), *cells, f"{np.median(np.log(real) / np.log(usual)):.1f}"])
    yield "published", markdown(["device", *(f"{width} qubits" for width in SHOWN), "fitting `noise`"], rows)
