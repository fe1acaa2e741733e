import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_ibm_runtime import SamplerOptions
from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots

from qattn.compilation.sampler_options import checked_options, for_shots

TWIRLED = {"twirling": {"enable_gates": True}}


def test_an_options_object_gives_only_what_was_chosen():
    options = SamplerOptions()
    options.twirling.enable_gates = False
    options.dynamical_decoupling.enable = False
    assert checked_options(options) == {
        "twirling": {"enable_gates": False},
        "dynamical_decoupling": {"enable": False},
    }
    assert checked_options(SamplerOptions()) == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twirlin": {}}, "twirlin: Extra inputs"),
        ({"twirling": {"num_randomizations": 0}}, "twirling.num_randomizations"),
        ({"default_shots": 10}, "Give shots="),
        ({"simulator": {"seed_simulator": 1}}, "real device"),
        ({"execution": {"meas_type": "kerneled"}}, "needs bits"),
        ({"environment": {"job_tags": list("abcdefg")}}, "6 job_tags"),
        ({"experimental": {"a": object()}}, "plain data"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        checked_options(options)


def test_twirling_wastes_few_shots_and_the_sampler_agrees():
    @given(st.integers(1, 10**7) | st.integers(1, 3000))
    def check(shots):
        options, taken = for_shots(TWIRLED, shots)
        draws, each = (options["twirling"][key] for key in ("num_randomizations", "shots_per_randomization"))
        assert calculate_twirling_shots(taken, draws, each) == (draws, each)
        assert shots <= taken == draws * each <= shots * 65 / 64

    check()
    assert [for_shots(TWIRLED, shots)[1] for shots in (10, 1000, 10_000)] == [10, 1000, 10_000]


def test_twirling_may_not_cut_the_shots():
    with pytest.raises(ValueError, match="needs 100 shots"):
        for_shots(
            {"twirling": {"enable_gates": True, "num_randomizations": 2, "shots_per_randomization": 3}}, 100
        )
