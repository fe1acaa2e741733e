"""Make qattn/cli/digits.json, the tokens and weights of ``qattn demo``. Needs scikit-learn.

The tokens are the first four images of each of the digits 0 to 3 in scikit-learn's copy of the UCI optical
digits, summed over 2x2 blocks. The weights are fitted on all the other images of those digits.
"""

import json
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

from qattn._util.atomic import write_atomically

DIGITS, EACH = (0, 1, 2, 3), 4
CREDIT = (
    "E. Alpaydin and C. Kaynak (1998), Optical Recognition of Handwritten Digits, UCI Machine Learning "
    "Repository, https://doi.org/10.24432/C50P49. Licence: CC BY 4.0, "
    "https://creativecommons.org/licenses/by/4.0/. Changes: 16 images selected and pooled to 4x4."
)


def class_directions(amplitudes: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the digits' mean amplitudes, less the direction that they all share.

    Equal singular values waste the fewest shots in a block encoding, so the directions are not whitened.
    """
    means = np.stack([amplitudes[digits == digit].mean(axis=0) for digit in DIGITS])
    shared = means.mean(axis=0) / np.linalg.norm(means.mean(axis=0))
    rows = np.linalg.svd(means - np.outer(means @ shared, shared))[2][: len(DIGITS) - 1]
    return rows * np.sign(rows[np.arange(len(rows)), abs(rows).argmax(axis=1)])[:, None]


def main() -> None:
    data = load_digits()
    pixels = data.images.reshape(-1, 4, 2, 4, 2).sum(axis=(2, 4)).reshape(-1, 16).astype(int)
    shown = np.concatenate([np.flatnonzero(data.target == digit)[:EACH] for digit in DIGITS])
    others = np.setdiff1d(np.arange(len(pixels)), shown)
    amplitudes = np.sqrt(pixels / pixels.sum(axis=1, keepdims=True))
    fields = {
        "version": 1,
        "credit": CREDIT,
        "images": shown.tolist(),
        "digits": data.target[shown].tolist(),
        "pixels": pixels[shown].tolist(),
        "weights": (class_directions(amplitudes[others], data.target[others]).round(12) + 0.0).tolist(),
    }
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
    write_atomically(Path(__file__).parents[1] / "qattn" / "cli" / "digits.json", f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
