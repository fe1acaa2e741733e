"""A PyTorch model whose attention runs on the mock of IBM's service."""

import pytest

import qattn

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


@pytest.mark.parametrize("gradient", [None, "twin"])
def test_a_block_that_runs_out_of_budget_pays_for_nothing_twice(ibm, gradient):
    torch.manual_seed(0)
    model, x = torch.nn.MultiheadAttention(2, 1), torch.randn(2, 2)
    options = {"backend": "ibm_lagos", "shots": 100, "mitigate": False, "gradient": gradient}

    def block(calls, **more):
        with on_circuits(model, **options, **more) as usage:
            for _ in range(calls):
                model(x, x, x)
        return usage

    with pytest.raises(qattn.BudgetError, match=r"s spent.*max_seconds=10.*jobs are kept") as caught:
        block(9, max_seconds=10)
    done = len(ibm.jobs) // 2
    assert done > 0
    assert caught.value.spent >= 2 * len(ibm.jobs)
    block(done + 1)
    assert len(ibm.jobs) == 2 * (done + 1)
    # Counts that have reached their caller are never handed out again.
    block(1)
    assert len(ibm.jobs) == 2 * (done + 2)
