import copy
import pickle

import numpy as np
import pytest
from qiskit_ibm_runtime import QiskitRuntimeService

from qattn import Ansatz, Attention
from qattn.api.parameter_shift import ParameterShift
from qattn.backends.simulators.local import LocalEngine
from qattn.circuits import value_matrix
from qattn.planning.gradients import scores as shift_scores
from tests.mock_ibm import TOKEN, hurried, mock_ibm  # noqa: F401


def case(d, n=2, batch=1, heads=1, layers=1, seed=0):
    rng = np.random.default_rng(seed)
    size = Ansatz.random(d, layers, 0).size
    point = {
        "x": rng.dirichlet(np.full(d, 3.0), (batch, n)),
        "query_angles": rng.uniform(-np.pi, np.pi, (heads, size)),
        "key_angles": rng.uniform(-np.pi, np.pi, (heads, size)),
        "value_angles": rng.uniform(-7, 7, (heads, d, d - 1)),
        "beta": rng.uniform(2, 3, heads) * (-1) ** np.arange(heads),
        "eta": rng.uniform(1.5, 2.5, heads),
    }
    return point, rng.normal(size=(batch, heads, n, d))


def loss(point, slope, masks):
    x, *angles = point.values()
    d, total = x.shape[-1], 0
    for head, (query, key, value, beta, eta) in enumerate(zip(*angles, strict=True)):
        layer = Attention(Ansatz(query, d), Ansatz(key, d), value_matrix(value), beta, eta)
        for tokens, mask, weights in zip(x, masks, slope[:, head], strict=True):
            total += (layer.reference(tokens, mask).output * weights).sum()
    return total


def differences(point, slope, masks=(None,), names=None, step=1e-5):
    found = {name: np.zeros_like(point[name]) for name in names or point}
    for name, gradient in found.items():
        for place in np.ndindex(gradient.shape):
            change = np.zeros_like(gradient)
            change[place] = step
            up, down = (loss(point | {name: point[name] + way * change}, slope, masks) for way in (1, -1))
            gradient[place] = (up - down) / (2 * step)
    return found


def measured(point, slope, mask=None, names=None, **options):
    rule = ParameterShift(**options)
    found = rule.backward(rule.forward(**point, mask=mask), slope, names or list(point))
    if "x" in found:
        # The reference rescales its rows, which leaves only the gradient along the simplex.
        found["x"] -= (found["x"] * point["x"]).sum(axis=-1, keepdims=True)
    return found


@pytest.mark.parametrize(
    ("sizes", "tokens"),
    [
        ({"d": 3, "n": 3, "batch": 2}, "superposed"),
        ({"d": 2, "heads": 2}, "pairwise"),
        ({"d": 1, "layers": 0}, None),
    ],
)
def test_exact_gradients_match_finite_differences(sizes, tokens):
    point, slope = case(**sizes)
    batch, n, _ = point["x"].shape
    masks = np.ones((batch, n, n), dtype=bool)
    masks[1:, :, 1] = masks[0, 0, 1] = False
    found = measured(point, slope, masks, shots=None, tokens=tokens)
    for name, expected in differences(point, slope, masks).items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-8, err_msg=name)
        assert sizes["d"] == 1 or np.abs(expected).max() > 1e-3


def test_cry_angles_need_their_four_terms(monkeypatch):
    point, slope = case(2)
    expected = differences(point, slope, names=["key_angles"])["key_angles"]
    monkeypatch.setattr(shift_scores, "BOTH_FREQUENCIES", shift_scores.WHOLE_FREQUENCY)
    found = measured(point, slope, names=["key_angles"], shots=None)["key_angles"]
    cry = [rotation.control is not None for rotation in Ansatz.random(2, 1, 0).rotations]
    assert (np.abs(found - expected)[0] > 1e-6).tolist() == cry


def test_gradients_from_shots_scatter_about_the_exact_ones():
    point, slope = case(2, layers=0)
    expected, errors = differences(point, slope), []
    for shots in (10**4, 10**8):
        found = measured(point, slope, shots=shots, seed=0)
        errors.append(
            np.linalg.norm(np.concatenate([(found[name] - expected[name]).ravel() for name in point]))
        )
        # Each of the 20 entries is a sum of means of bounded outcomes, with weights of about 1.
        assert 0 < errors[-1] < 5 * np.sqrt(20 / shots)
    assert errors[1] < errors[0] / 20


def test_a_device_gets_one_experiment_for_each_template(monkeypatch):
    point, slope = case(2, batch=2, layers=0)
    # The ancilla's turn sets the post-selection rate, which must stand clear of the readout error.
    point["query_angles"][0, 4] = point["key_angles"][0, 4] = 1.0
    rule = ParameterShift(backend="fake_manila", shots=10**5, seed=0)
    tape, execute, sent = rule.forward(**point), LocalEngine.stage, []

    def watched(self, experiments, *rest):
        sent.append([one.name for one in experiments])
        return execute(self, experiments, *rest)

    monkeypatch.setattr(LocalEngine, "stage", watched)
    names = ["query_angles", "value_angles", "beta", "eta"]
    found, expected = rule.backward(tape, slope, names), differences(point, slope, [None] * 2, names)
    assert sent == [["row", "score", "norm"]]
    for name in names:
        assert np.linalg.norm(found[name] - expected[name]) < 0.25 * np.linalg.norm(expected[name]), name


@pytest.mark.usefixtures("mock_ibm", "hurried")
def test_gradients_through_the_runtime_client_and_no_token_in_a_pickle():
    point, slope = case(2, layers=0)
    point["query_angles"][0, 4] = point["key_angles"][0, 4] = 1.0
    rule, names = ParameterShift(backend="ibm_lima", shots=4000, mitigate=False), ["key_angles", "eta"]
    found, expected = (
        rule.backward(rule.forward(**point), slope, names),
        differences(point, slope, names=names),
    )
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], atol=5 / np.sqrt(4000))
    assert TOKEN.encode() not in pickle.dumps(rule)
    with_account = ParameterShift(backend=QiskitRuntimeService().backend("ibm_lima"))
    with pytest.raises(TypeError, match="by name"):
        pickle.dumps(copy.deepcopy(with_account))


def test_only_what_is_wanted_costs_shots():
    point, slope = case(2)
    rule = ParameterShift(shots=100, seed=0)
    tape, before = rule.forward(**point), rule.shots
    assert before == 100 * (4 + 2 * 2 + 2)
    assert rule.backward(tape, slope, []) == {}
    assert list(rule.backward(tape, slope, ["eta"])) == ["eta"]
    assert rule.shots - before == 100 * 2 * 2


def test_a_pickled_rule_goes_on_with_the_same_stream():
    point, _ = case(2)
    rule = ParameterShift(shots=10_000)
    first, clone = rule.forward(**point).output, pickle.loads(pickle.dumps(rule))
    second = rule.forward(**point).output
    assert not np.array_equal(first, second)
    assert np.array_equal(clone.forward(**point).output, second)


def test_bad_input_is_named(monkeypatch):
    point, slope = case(2)
    rule = ParameterShift(tokens="pairwise", shots=None)
    for changes, message in [
        ({"x": point["x"][0]}, r"shape \(batch, n, d\)"),
        ({"x": 2 * point["x"]}, "sums to 2"),
        ({"beta": 1.0}, "counts the heads"),
        ({"value_angles": np.zeros((1, 2, 2))}, "theta needs shape"),
        ({"mask": np.ones((3, 2, 2))}, "3 matrices"),
    ]:
        with pytest.raises(ValueError, match=message):
            rule.forward(**point | changes)
    tape = rule.forward(**point)
    with pytest.raises(ValueError, match="output's shape"):
        rule.backward(tape, slope[0])
    with pytest.raises(ValueError, match=r"slope holds nan"):
        rule.backward(tape, slope * np.nan)
    with pytest.raises(ValueError, match="'mask' has no gradient"):
        rule.backward(tape, slope, ["mask"])
    monkeypatch.setattr(shift_scores, "MAX_BOUND_WORK", 1000)
    with pytest.raises(ValueError, match="smaller batch"):
        rule.backward(tape, slope)
