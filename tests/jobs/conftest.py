from functools import partial

import pytest

from qattn.compilation import limits
from tests.jobs.cases import SHOTS
from tests.mock_ibm import hurried, mock_ibm  # noqa: F401


@pytest.fixture(autouse=True)
def ibm(mock_ibm, hurried):  # noqa: F811
    """No test here runs without the mock and its guard."""
    return mock_ibm


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture
def small_jobs(monkeypatch):
    """The first stage takes two jobs, and the second one."""
    monkeypatch.setattr(limits, "Limits", partial(limits.Limits, executions=2 * SHOTS))
    monkeypatch.setattr("qattn.compilation.compiler.MAX_PACKED_QUBITS", 0)
