import os
import random

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in parallel processes, whose threads would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "qattn",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("qattn")


@pytest.fixture(autouse=True)
def own_records(monkeypatch, tmp_path_factory):
    """No test leaves a job record in the home directory."""
    monkeypatch.setenv("QATTN_JOBS", str(tmp_path_factory.getbasetemp() / "records"))


@pytest.fixture(autouse=True)
def repeatable(monkeypatch):
    """Runs without a seed still differ from each other, but in the same way each time that a test runs."""
    monkeypatch.setattr("qattn.api.setup.randbits", random.Random(0).getrandbits)
