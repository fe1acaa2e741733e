import subprocess
import sys

import pytest
from qiskit_aer import AerSimulator

from qattn.backends.listing import list_backends
from qattn.backends.names import resolve
from qattn.backends.profiles import Profile, find_profile
from qattn.backends.simulators.choice import fake_device
from qattn.backends.simulators.local import LocalEngine, capabilities_of
from qattn.backends.simulators.noiseless.engine import AerEngine
from tests.mock_ibm import hurried, mock_ibm  # noqa: F401
from tests.mock_ibm.platform import INSTANCES

pytestmark = pytest.mark.usefixtures("mock_ibm", "hurried")


@pytest.fixture
def ibm(request):
    return request.getfixturevalue("mock_ibm")


def test_each_kind_of_backend_gets_its_engine():
    assert isinstance(resolve("aer"), AerEngine)
    assert isinstance(resolve("ideal", profile=find_profile("ideal")), AerEngine)
    assert isinstance(resolve(AerSimulator()), LocalEngine)
    assert resolve("fake_lagos").backend is resolve("fake_lagos").backend
    assert resolve("fake_lagos").capabilities.name == "fake_lagos"
    assert resolve("ibm_lagos").remote


def test_a_profile_chooses_the_instance():
    engine = resolve("ibm_lagos", profile=Profile("ibm_lagos", instance="lab"))
    assert engine.new_record(None).instance == INSTANCES["lab"]


def test_aer_does_not_import_the_ibm_client():
    code = (
        "import sys, qattn.backends.names as n; n.resolve('aer'); print('qiskit_ibm_runtime' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("name", "guess"),
    [
        ("fake_kingstn", "'fake_kingston'"),
        ("FakeKingston", "'fake_kingston'"),
        ("kingston", "'fake_kingston' or 'ibm_kingston'"),
        ("ibm-fez", "'ibm_fez'"),
        ("least-busy", "'least_busy'"),
        ("AerSimulator", "'aer'"),
        ("herron", "'heron'"),
    ],
)
def test_unknown_names_suggest_near_ones_offline(ibm, name, guess):
    with pytest.raises(ValueError, match=f"Did you mean {guess}"):
        resolve(name)
    assert not ibm.requests


@pytest.mark.parametrize(
    ("backend", "options", "message"),
    [
        ("aer", {"pass_manager": object()}, "pass_manager does not apply"),
        ("aer", {"sampler_options": {"twirling": {}}}, "sampler_options does not apply"),
        ("fake_lagos", {"executor": object()}, "executor"),
        ("ibm_lagos", {"executor": object()}, "executor"),
        ("ibm_lagos", {"sampler_options": {"nonsense": 1}}, "nonsense"),
        ("aer", {"profile": Profile("aer", account="lab")}, "account"),
    ],
)
def test_options_that_cannot_apply_raise_offline(ibm, backend, options, message):
    with pytest.raises(ValueError, match=message):
        resolve(backend, **options)
    assert not ibm.requests


def test_a_backend_of_another_type_is_refused():
    with pytest.raises(TypeError, match="not 3"):
        resolve(3)


def test_the_list_says_which_backends_can_branch(ibm):
    found = {one.name: one for one in list_backends()}
    for name in ("fake_lagos", "fake_lima", "fake_berlin"):
        capabilities = capabilities_of(fake_device(name))
        assert (found[name].feedforward, found[name].qubits) == (
            capabilities.feedforward,
            capabilities.qubits,
        )
    names = ("aer", "heron", "ibm", "ibm_kingston", "ibm_lima", "fake_miami")
    assert [found[name].feedforward for name in names] == [True, True, None, True, False, False]
    assert found["ibm_kingston"].description == "Heron r2, 3 jobs wait"


def test_the_list_says_why_real_devices_are_missing(ibm):
    assert "device" not in {one.kind for one in list_backends(offline=True)}
    assert not ibm.requests
    ibm.fail("GET /backends", 429, times=100)
    with pytest.warns(UserWarning, match="Real devices are not listed"):
        assert "fake_kingston" in {one.name for one in list_backends()}
