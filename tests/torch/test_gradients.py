"""The three kinds of gradient of both modules, their cost, and a context and a bias."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes, zz_feature_map

torch = pytest.importorskip("torch")

from qattn.torch import QuantumAttention, QuantumStateAttention  # noqa: E402

both_modules = pytest.mark.parametrize("kind", ["simplex", "states"])


def build(kind, n=2, m=3, batch=2):
    torch.manual_seed(0)
    if kind == "simplex":
        module = QuantumAttention(2, heads=2, layers=1, beta=2.0, seed=0)
    else:
        weights = [real_amplitudes(2, reps=0)] * 3 if kind == "states" else []
        module = QuantumStateAttention(zz_feature_map(2, reps=1), *weights, beta=2.0, seed=0)
    shapes = {"x": (batch, n, 2), "context": (m, 2), "bias": (n, m)}
    return module.double(), {name: torch.randn(one).double().requires_grad_() for name, one in shapes.items()}


def step(module, leaves):
    """The output, and the gradient of a loss by all inputs and parameters, end to end."""
    output = module(leaves["x"].softmax(-1), context=leaves["context"].softmax(-1), bias=leaves["bias"])
    loss = (output * torch.arange(output.numel()).reshape(output.shape).cos()).sum()
    wanted = [one for one in (*leaves.values(), *module.parameters()) if one.requires_grad and one.numel()]
    return output.detach(), torch.cat([one.flatten() for one in torch.autograd.grad(loss, wanted)])


@pytest.mark.parametrize("kind", ["simplex", "states", "bare states"])
@pytest.mark.parametrize(("n", "m"), [(2, 3), (3, 1)])
def test_the_shift_rule_reaches_a_context_and_a_bias(kind, n, m):
    module, leaves = build(kind, n, m)
    exact = step(module, leaves)
    x, y, bias = (one.detach() for one in leaves.values())
    reference = module.to_layer().reference(x.softmax(-1), context=y.softmax(-1), bias=bias)
    np.testing.assert_allclose(exact[0], reference.output, atol=1e-9)
    module.set_mode("circuits", backend="numpy", shots=None)
    torch.testing.assert_close(step(module, leaves), exact)
    for name in leaves:
        alone = {key: one if key == name else one.detach() for key, one in leaves.items()}
        found = step(module.requires_grad_(False).set_mode("circuits", backend="numpy", shots=None), alone)
        torch.testing.assert_close(found, step(module.set_mode("twin"), alone))


@both_modules
def test_the_twins_gradient_goes_with_a_measured_output(kind):
    module, leaves = build(kind)
    exact = step(module, leaves)
    found = step(module.set_mode("circuits", gradient="twin", backend="numpy", shots=2500, seed=1), leaves)
    assert 1e-4 < (found[0] - exact[0]).abs().max() < 10 / np.sqrt(2500)
    torch.testing.assert_close(found[1], exact[1])


def test_spsa_averages_to_the_gradient_along_the_simplex():
    module, leaves = build("simplex", 1, 2)
    exact, draws = step(module.requires_grad_(False), leaves)[1], 24
    module.set_mode("circuits", gradient="spsa", backend="numpy", shots=None, seed=1)
    found = torch.stack([step(module, leaves)[1] for _ in range(draws)])
    assert ((found.mean(0) - exact).abs() <= 4 * found.std(0) / np.sqrt(draws)).all()
    # The part along the gradient is known far better than any entry, and would show a wrong scale or sign.
    along = found @ exact / (exact @ exact)
    assert abs(along.mean() - 1) < 3 * along.std() / np.sqrt(draws) < 0.75


@both_modules
def test_spsa_gives_each_head_its_own_slope_along_its_random_direction(kind, monkeypatch):
    # A short step takes out the bias, which leaves an identity.
    monkeypatch.setattr("qattn.api.passes._SPSA_STEP", 1e-4)
    module, leaves = build(kind, batch=1)
    inputs, heads = (leaves, 1) if kind == "states" else ({"x": leaves["x"].detach().softmax(-1)}, 2)
    wanted = [*module.parameters(), *(one for one in inputs.values() if one.requires_grad)]

    def by_head():
        gradients = torch.autograd.grad(module(**inputs)[..., 0].sum(), wanted)
        return torch.cat([one.reshape(heads, -1) for one in gradients], dim=1)

    exact = by_head()
    module.set_mode("circuits", gradient="spsa", backend="numpy", shots=None, seed=1)
    found = by_head()
    torch.testing.assert_close(found, found.sign() * (found.sign() * exact).sum(1, True), rtol=1e-4, atol=0)


@both_modules
def test_spsa_by_one_number_is_a_central_difference(kind):
    module, leaves = build(kind, 1, 1, batch=1)
    module.requires_grad_(False)
    leaves = {name: one.detach() for name, one in leaves.items()}
    module.eta.requires_grad_()
    exact = step(module, leaves)[1]
    found = step(module.set_mode("circuits", gradient="spsa", backend="numpy", shots=None), leaves)[1]
    torch.testing.assert_close(found, exact * np.sin(0.1) / 0.1)


@both_modules
def test_resources_is_the_cost_of_a_step(kind):
    module, leaves = build(kind, 1, 2, batch=1)
    x, context = (leaves[name].detach().softmax(-1) for name in ("x", "context"))
    shots = {}
    for gradient in ("twin", "spsa", "shift"):
        module.set_mode("circuits", gradient=gradient, backend="fake_manila", shots=5000, mitigate=False)
        report = module.resources(x, context=context)
        assert module.shots_spent == 0
        module(x, context=context).sum().backward()
        assert (module.shots_spent, module.seconds_spent) == (report.shots, pytest.approx(report.seconds))
        shots[gradient] = report.shots
    assert 3 * shots["twin"] == shots["spsa"] < shots["shift"]
    with torch.no_grad():
        assert module.resources(x, context=context).shots == shots["twin"]


def test_bad_input():
    module, leaves = build("simplex")
    x = leaves["x"].softmax(-1)
    for call, fault in [
        (lambda: module.set_mode("circuits", gradient="adjoint"), "gradient must be"),
        (lambda: QuantumAttention(2, gradient="spsa"), "gradient would have no effect"),
        (lambda: module.resources(x), "set_mode"),
        (lambda: module(x, bias=leaves["bias"]), "bias has shape"),
        (lambda: module(x, bias=torch.full((2, 2), -torch.inf)), "must be finite"),
        (lambda: module(x, context=2 * x), r"context\[0, 0\] sums to 2"),
    ]:
        with pytest.raises(ValueError, match=fault):
            call()
