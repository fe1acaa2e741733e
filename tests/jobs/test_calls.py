"""Gradients and attention functions, whose rounds are calls with records of their own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qattn
from qattn.jobs import DeviceError
from tests.jobs.cases import X

OPTIONS = {"backend": "ibm_lagos", "shots": 200, "mitigate": False}
Q = np.array([[1.0, 0.0], [0.0, -1.0]])
ANGLES = [np.linspace(0.1, 2, 6)], [np.linspace(2, 0.5, 6)], [[[0.4], [2.0]]]

pytestmark = pytest.mark.filterwarnings("ignore:noise will swamp")


def train(steps):
    """Each step's angles follow from the counts before it, and the first step is made twice."""
    rule, beta = qattn.ParameterShift(**OPTIONS), 1.0
    for step in range(steps):
        tape = rule.forward(X[None], *ANGLES, [beta], [1.0])
        if step:
            beta -= rule.backward(tape, tape.output, ["beta"])["beta"][0]


def names():
    return sorted(path.name.partition("-")[0] for path in Path(os.environ["QATTN_JOBS"]).glob("[!.]*"))


def test_a_killed_training_run_pays_for_nothing_twice(ibm):
    command = [sys.executable, "-c", "from tests.jobs.test_calls import train; train(3)"]
    ibm.fail("POST /jobs", None, skip=6, accepted=True, then=lambda: process.kill())
    process = subprocess.Popen(command, cwd=Path(__file__).parents[2])
    try:
        assert process.wait(120) not in (0, 1)
    finally:
        process.kill()
    assert len(ibm.jobs) == 7
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    # Three forward passes of two jobs each, and two backward passes of one.
    assert (len(ibm.jobs), names()) == (8, ["call"] * 8)
    train(1)
    assert len(ibm.jobs) == 10


@pytest.mark.parametrize(
    "budget", [{}, {"shots": None, "seconds": 12, "projection": "compiled"}], ids=["shots", "seconds"]
)
def test_a_training_run_that_starts_over_in_the_same_process(ibm, budget):
    options = {name: value for name, value in (OPTIONS | budget).items() if value is not None}

    def forward_twice():
        rule = qattn.ParameterShift(**options)
        return [rule.forward(X[None], *ANGLES, [1.0], [1.0]) for _ in range(2)]

    ibm.fates = ["Completed"] * 3 + ["Failed"]
    with pytest.raises(DeviceError, match="job3 failed"):
        forward_twice()
    first, second = forward_twice()
    assert [job.id for job in ibm.paid] == ["job0", "job1", "job2", "job4"]
    assert not np.array_equal(first.scores, second.scores)


def test_a_call_holds_its_budget_and_is_taken_up_whatever_its_seed(ibm):
    options = OPTIONS | {"mitigate": True, "sampler_options": {"twirling": {"enable_gates": False}}}
    ibm.fates = ["Completed", ("Failed", "The circuit was not valid.", 1519)]
    with pytest.raises(DeviceError, match="job1 failed"):
        qattn.scaled_dot_product_attention(Q, Q, Q, max_seconds=8, **options)
    assert sum(ibm.caps) <= 8
    with pytest.raises(DeviceError, match=r"counting 6 s spent.*same call again with a larger max_seconds"):
        qattn.scaled_dot_product_attention(Q, Q, Q, max_seconds=8, **options)
    result = qattn.scaled_dot_product_attention(Q, Q, Q, max_seconds=20, details=True, **options)
    exact = qattn.scaled_dot_product_attention(Q, Q, Q, shots=None)
    assert (np.abs(result.output - exact) <= 5 * result.output_stderr).all()
    assert (len(ibm.jobs), names()) == (3, ["call", "call"])
    qattn.scaled_dot_product_attention(Q, Q, Q, **options)
    assert len(ibm.jobs) == 5


def test_a_call_is_refused_if_the_allowance_covers_only_its_first_stage(ibm):
    ibm.allowance = 3
    with pytest.raises(DeviceError, match="the allowance has 3 s left"):
        qattn.scaled_dot_product_attention(Q, Q, Q, **OPTIONS)
    assert not ibm.jobs
    ibm.allowance = 600
    qattn.scaled_dot_product_attention(Q, Q, Q, **OPTIONS)
    assert names() == ["call", "call"]


def test_a_call_is_taken_up_when_another_device_has_become_the_least_busy(ibm):
    ibm.queues, ibm.fates = {"ibm_lagos": 1, "ibm_lima": 5}, ["Completed", "Failed"]
    with pytest.raises(DeviceError, match="job1 failed"):
        qattn.scaled_dot_product_attention(Q, Q, Q, **OPTIONS | {"backend": "least_busy"})
    ibm.queues["ibm_lima"] = 0
    qattn.scaled_dot_product_attention(Q, Q, Q, **OPTIONS | {"backend": "least_busy"})
    assert [(job.id, job.request["backend"]) for job in ibm.paid] == [
        ("job0", "ibm_lagos"),
        ("job2", "ibm_lagos"),
    ]


def test_least_busy_is_chosen_for_the_tokens_of_the_first_pass(ibm):
    ibm.queues = {"ibm_lima": 1, "ibm_lagos": 5}
    rule = qattn.ParameterShift(**OPTIONS | {"backend": "least_busy", "cut": False})
    rule.forward([[*X, [0.5, 0.5]]], *ANGLES, [1.0], [1.0])
    assert {job.request["backend"] for job in ibm.paid} == {"ibm_lagos"}
