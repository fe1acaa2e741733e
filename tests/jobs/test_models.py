"""A PyTorch model whose attention runs on the mock of IBM's service."""

import pytest

torch = pytest.importorskip("torch")

from qattn.torch import on_circuits  # noqa: E402


def test_a_training_step_on_the_least_busy_device_that_is_wide_enough(ibm):
    ibm.queues = {"ibm_lima": 1, "ibm_lagos": 5}
    torch.manual_seed(0)
    model, x = torch.nn.MultiheadAttention(2, 1), torch.randn(9, 2)
    options = {"backend": "least_busy", "shots": 100, "cut": False, "mitigate": False}
    with on_circuits(model, gradient="twin", **options) as usage:
        model(x[:1], x, x)[0].sum().backward()
    assert usage.route["backend"] == "ibm_lagos"
    assert usage.shots == 100 * (9 + 1)
    assert usage.seconds > 0
    assert model.in_proj_weight.grad.any()
