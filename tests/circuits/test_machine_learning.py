"""The manual's way to put a builder's circuit into Qiskit Machine Learning."""

import re
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("qiskit_machine_learning")


def test_the_manuals_network_gives_each_input_its_own_overlap_and_slope():
    page = (Path(__file__).parents[2] / "docs" / "samplers.md").read_text("utf-8")
    (code,) = [one for one in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "SamplerQNN" in one]
    exec(code, names := {})
    # The states are Ry(input)|0> and Ry(weight)|0>, so a 0 has the chance (1 + cos(difference / 2)) / 2.
    half, noise = (np.ravel(names["inputs"]) - names["weights"][0]) / 2, 5 * 0.5 / np.sqrt(20_000)
    np.testing.assert_allclose(names["chances"][:, 0], (1 + np.cos(half)) / 2, atol=noise)
    np.testing.assert_allclose(names["slopes"][:, 0, 0], np.sin(half) / 4, atol=noise)
