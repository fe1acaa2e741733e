"""Training attention over states: the twin and the shift rule against Qiskit's linear algebra."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import real_amplitudes, z_feature_map, zz_feature_map
from qiskit.quantum_info import SparsePauliOp

import qattn
from tests.state_oracle import SCORES, formula

torch = pytest.importorskip("torch")

from qattn.torch import QuantumStateAttention  # noqa: E402


def weights():
    """Its parameters are shared, in expressions, and in a controlled gate and the global phase."""
    circuit, (a, b) = QuantumCircuit(2), ParameterVector("w", 2)
    circuit.ry(a, 0)
    circuit.crx(3 * a * b + 1, 0, 1)
    circuit.p(b.sin(), 1)
    circuit.rxx(b, 0, 1)
    return circuit


def module(score="fidelity", **options):
    observables = ["ZI", SparsePauliOp(["XY", "ZZ", "II"], [0.5, -1, 2])]
    settings = {
        "observables": observables,
        "score": score,
        "beta": 2.0,
        "eta": 1.0,
        "seed": 0,
        "dtype": torch.float64,
    }
    return QuantumStateAttention(
        zz_feature_map(2), weights(), real_amplitudes(2, reps=1), weights(), **settings | options
    )


def tokens(*shape):
    return torch.tensor(np.random.default_rng(1).uniform(2, 3, shape), requires_grad=True)


def gradients(model, x, mask=None):
    output = model(x, mask)
    slope = torch.linspace(-1, 1, output.numel(), dtype=output.dtype).reshape(output.shape)
    return torch.autograd.grad(
        (slope * output).sum(), [x, *model.parameters()], allow_unused=True, materialize_grads=True
    )


@pytest.mark.parametrize("score", SCORES)
def test_the_twin_is_the_formula_with_its_derivatives(score):
    model, x = module(score), tokens(2, 3, 2)
    twin = model.twin(x, "causal")
    for number, sequence in enumerate(x.detach().numpy()):
        exact = formula(model.to_layer(), sequence, "causal")
        np.testing.assert_allclose(twin.output[number].detach(), exact.output, atol=1e-10)
        np.testing.assert_allclose(twin.attention[number].detach(), exact.attention, atol=1e-10)
    names = [name for name, _ in model.named_parameters()]

    def output(x, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(output, (x[:1], *model.parameters()), fast_mode=True)


@pytest.mark.parametrize("score", SCORES)
def test_the_shift_rule_gives_the_twins_gradients(score):
    model, x = module(score), tokens(2, 3, 2)
    expected = gradients(model, x, "causal")
    assert all(one.abs().max() > 1e-4 for one in expected)
    found = gradients(model.set_mode("circuits", shots=None), x, "causal")
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7)


def test_missing_weights_have_no_angles_and_equal_ones_still_have_gradients():
    ansatz, x = real_amplitudes(2, reps=1), tokens(1, 3, 2)
    model = QuantumStateAttention(zz_feature_map(2), ansatz, ansatz, seed=0, dtype=torch.float64)
    model.key_angles.data = model.query_angles.data.clone()
    expected = gradients(model, x)
    assert model.value_angles.shape == (0,)
    assert expected[1].abs().max() > 1e-4
    for one, other in zip(gradients(model.set_mode("circuits", shots=None), x), expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7)


def test_the_twin_reaches_fourteen_qubits():
    ansatz, x = real_amplitudes(14, "linear", reps=1), tokens(1, 2, 14)
    model = QuantumStateAttention(
        zz_feature_map(14, 1, "linear"), ansatz, ansatz, ansatz, score="local", seed=0
    )
    np.testing.assert_allclose(
        model(x).detach()[0], model.to_layer().reference(x[0].detach()).output, atol=1e-5
    )
    assert all(one.any() for one in gradients(model, x))


def test_the_shift_rule_takes_a_width_that_the_twin_refuses():
    query, (angle,) = QuantumCircuit(40), ParameterVector("w", 1)
    query.ry(angle, 7)
    query.cz(7, 8)
    model = QuantumStateAttention(
        z_feature_map(40, 1), query, observables=["X" + "I" * 39], beta=4.0, seed=0
    ).double()
    x = torch.tensor(np.random.default_rng(0).normal(1, 0.05, (2, 40)))
    with pytest.raises(ValueError, match="the twin holds states of up to 20 qubits"):
        model(x)
    model.set_mode("circuits", shots=None)(x)[0, 0].backward()
    ends = []
    for step in (1e-4, -2e-4):
        model.query_angles.data += step
        ends.append(model.to_layer().reference(x).output[0, 0])
    assert abs(ends[0] - ends[1]) > 1e-10
    assert model.query_angles.grad.item() == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("backend", ["aer", "fake_manila"])
def test_gradients_from_shots(backend):
    shots, x = 40_000, tokens(1, 2, 2).detach()
    model = QuantumStateAttention(zz_feature_map(2, 1), weights(), None, weights(), beta=2.0, seed=0).double()
    expected = torch.autograd.grad(
        model(x)[0, 0].sum(), list(model.parameters()), allow_unused=True, materialize_grads=True
    )
    model.set_mode("circuits", backend=backend, shots=shots)(x)[0, 0].sum().backward()
    assert model.shots_spent > 20 * shots
    for one, other in zip(model.parameters(), expected, strict=True):
        # A parameter is in up to four rotations, and each of those has two means of two observables.
        np.testing.assert_allclose(one.grad, other, atol=5 * np.sqrt(4 / shots))


def test_a_seed_gives_one_module_and_copies_work():
    model, x = module(mode="circuits", shots=100), tokens(3, 2)
    clones = [module(mode="circuits", shots=100), copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    first = model(x)
    assert all(torch.equal(first, one(x)) for one in clones)
    assert not torch.equal(first, model(x))
    assert not torch.equal(module(seed=1).query_angles, model.query_angles)


def test_training_lowers_the_loss():
    model, x = module(), tokens(4, 3, 2).detach()
    teacher = module(seed=5)
    teacher.value_angles.data += 0.7
    target, optimiser, losses = teacher(x).detach(), torch.optim.Adam(model.parameters(), 0.1), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append((model(x) - target).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 10
    np.testing.assert_allclose(
        qattn.run(model.to_layer(), x, shots=None).output, model(x).detach(), atol=1e-7
    )


def test_bad_input():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., tokens, 2\)"):
        module()(tokens(3, 4))
    with pytest.raises(ValueError, match="2 in feature_map and 3 in query"):
        QuantumStateAttention(zz_feature_map(2), real_amplitudes(3))
    with pytest.raises(ValueError, match="needs a number of shots"):
        module(mode="circuits", precision=0.1)(tokens(3, 2))
