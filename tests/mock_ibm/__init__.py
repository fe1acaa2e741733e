"""A loopback stand-in for IBM Quantum, which the real client talks to and which executes jobs on Aer.

Import the fixture ``mock_ibm`` into a test module or a conftest. While it is active, ``ibm_kingston`` and
``least_busy`` reach the mock, in this process and its subprocesses, and no other host can be reached.
"""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.mock_ibm.guard import sitecustomize as guard
from tests.mock_ibm.server import TOKEN, MockIBM

__all__ = ["TOKEN", "MockIBM", "guard", "hurried", "mock_ibm", "serving"]


@contextmanager
def serving(directory):
    """Run a mock, with the environment pointed at it and job records kept in ``directory``."""
    mock = MockIBM()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(guard.VARIABLE, "loopback")
        patch.setenv("PYTHONPATH", str(Path(guard.__file__).parent), prepend=os.pathsep)
        # A proxy on this machine would pass the guard and carry requests away.
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        own = {"NO_PROXY": "*", "IBM_CREDENTIALS_FILE": os.devnull, "QATTN_JOBS": str(directory)}
        own["USAGE_DATA_OPT_OUT"] = "True"  # Else the client inspects the whole stack for each request.
        for name, value in (mock.environment | own).items():
            patch.setenv(name, value)
        try:
            yield mock
        finally:
            mock.close()


@pytest.fixture
def mock_ibm(tmp_path_factory):
    """The running :class:`MockIBM`."""
    with serving(tmp_path_factory.mktemp("jobs")) as mock:
        yield mock


@pytest.fixture
def hurried(monkeypatch):
    """Shrink every wait of this process, the client's own included, from minutes to moments."""
    monkeypatch.setattr("qattn.backends.errors.PAUSES", (0, 0))
    monkeypatch.setattr("qattn.backends.submission.POLL_SECONDS", (0.01, 0.05))
    monkeypatch.setattr("qattn.backends.submission.SETTLE_SECONDS", 0.05)
    monkeypatch.setenv("SSL_CERT_FILE", os.devnull)  # Each login would parse the system's certificates.
    monkeypatch.setattr("urllib3.util.Retry.get_backoff_time", lambda self: 0)
