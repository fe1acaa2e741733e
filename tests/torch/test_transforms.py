"""Whatever PyTorch wraps around qattn gives the right value, or an error that says why not."""

import copy
import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from torch import func  # noqa: E402
from torch.autograd import forward_ad, functional  # noqa: E402
from torch.fx.experimental.proxy_tensor import make_fx  # noqa: E402
from torch.nn.attention import SDPBackend, sdpa_kernel  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from qattn.torch import QuantumAttention, cosine_softmax  # noqa: E402
from qattn.torch import scaled_dot_product_attention as sdpa  # noqa: E402

# PyTorch itself still calls the parts of it that it has deprecated.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.*:DeprecationWarning", "ignore::torch.jit.TracerWarning"
)

Z = torch.tensor([[0.3, -0.2], [0.1, 0.9]], dtype=torch.float64)
STACK, ONES = torch.stack([Z, 1 - 2 * Z.T]), torch.ones_like(Z)


def pytorch(*arguments, **keywords):
    with sdpa_kernel(SDPBackend.MATH):
        return torch.nn.functional.scaled_dot_product_attention(*arguments, **keywords)


def layer(**options):
    return QuantumAttention(2, 1, 0, beta=2.0, seed=0, dtype=torch.float64, **options)


HEAD = layer().to_layer()
W_Q, W_K, W_V = (torch.tensor(w) for w in (HEAD.w_q.matrix(), HEAD.w_k.matrix(), HEAD.w_v))


def layer_formula(z):
    """The layer from its matrices, with none of the twin's code."""
    x = z.softmax(-1)
    q, k = (x.sqrt().cdouble() @ w.T for w in (W_Q, W_K))
    q, k = (torch.cat([one.real, one.imag], -1) for one in (q, k))
    q, k = (one / one.square().sum(-1, keepdim=True).sqrt() for one in (q, k))
    return (x + (2 * q @ k.T).softmax(-1) @ x @ W_V.T) / 2


def cosine_formula(z):
    return (z / 2).cos() ** 2 / ((z / 2).cos() ** 2).sum(-1, keepdim=True)


class Subject(torch.nn.Module):
    def __init__(self, name, **options):
        super().__init__()
        self.name, self.options = name, {"backend": "numpy", "shots": None} | options
        self.layer = layer(mode="circuits", **self.options) if name == "circuits" else layer()

    def forward(self, z):
        if self.name == "cosine":
            return cosine_softmax(z)
        if self.name in ("twin", "circuits"):
            return self.layer(z.softmax(-1))
        return sdpa(z, z, z, gradient="twin" if self.name == "drop-in" else None, **self.options)


FORMULAS = {
    "drop-in": lambda z: pytorch(z, z, z),
    "measured": lambda z: pytorch(z, z, z),
    "twin": layer_formula,
    "circuits": layer_formula,
    "cosine": cosine_formula,
}


def loss(f):
    return lambda z: f(z)[0, 0] ** 2


def gradient(f, z=Z, **keywords):
    z = z.clone().requires_grad_()
    f(z).backward(**keywords)
    return z.grad


def penalised(f):
    w, z = torch.ones((), dtype=Z.dtype, requires_grad=True), Z.clone().requires_grad_()
    y = f(z * w)[0, 0]
    (slope,) = torch.autograd.grad(y, z, create_graph=True)
    return torch.autograd.grad(y + 10 * slope.square().sum(), w)[0]


def dual(f):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(Z, Z.T))).tangent


def twice(f):
    z = Z.clone().requires_grad_()
    y = loss(f)(z)
    y.backward(retain_graph=True)
    return z.grad + torch.autograd.grad(y, z, create_graph=True)[0].detach()


def compiled(f, backend="aot_eager", **keywords):
    torch.compiler.reset()
    return torch.compile(lambda z: 2 * f(z + 1), backend=backend, **keywords)


VALUES = {
    "inference_mode": lambda f: torch.inference_mode()(f)(Z),
    "vmap": lambda f: func.vmap(f, in_dims=2, out_dims=1)(STACK),
    "vmap of vmap": lambda f: func.vmap(func.vmap(f))(torch.stack([STACK, -STACK])),
    "compile": lambda f: torch.stack([g(z) for g in [compiled(f)] for z in STACK]),
    "compile of vmap": lambda f: compiled(func.vmap(f))(STACK),
}
FIRST = {
    "backward": lambda f: gradient(loss(f)),
    "backward twice": twice,
    "jacobian": lambda f: functional.jacobian(f, Z),
    "grad": lambda f: func.grad(loss(f))(Z),
    "vjp": lambda f: func.vjp(f, Z)[1](Z.T)[0],
    "jacrev": lambda f: func.jacrev(f)(Z),
    "vmap of grad": lambda f: func.vmap(func.grad(loss(f)))(STACK),
    "grad of vmap": lambda f: func.grad(lambda zs: func.vmap(loss(f))(zs).prod())(STACK),
    "backward of vmap": lambda f: gradient(lambda zs: func.vmap(loss(f))(zs).prod(), STACK),
    "backward of compile": lambda f: gradient(loss(compiled(f))),
    "compile of backward": lambda f: compiled(partial(gradient, loss(f)), "eager")(Z),
    "compile of grad": lambda f: compiled(func.grad(loss(f)))(Z),
    "checkpoint": lambda f: gradient(lambda z: checkpoint(loss(f), z, use_reentrant=False)),
    "reentrant checkpoint": lambda f: gradient(lambda z: checkpoint(loss(f), z, use_reentrant=True)),
}
FURTHER = {
    "penalty": penalised,
    "hessian": lambda f: functional.hessian(loss(f), Z),
    "hessian of an entry": lambda f: functional.hessian(lambda z: f(z)[0, 0], Z),
    "hvp": lambda f: functional.hvp(loss(f), Z, ONES)[1],
    "jvp by two backward passes": lambda f: functional.jvp(f, Z, Z.T)[1],
    "vectorized jacobian": lambda f: functional.jacobian(f, Z, vectorize=True),
    "func.hessian": lambda f: func.hessian(loss(f))(Z),
    "jacrev of grad": lambda f: func.jacrev(func.grad(lambda z: f(z)[0, 0]))(Z),
    "third derivative": lambda f: func.jacfwd(func.jacrev(func.grad(loss(f))))(Z),
    "jvp": lambda f: func.jvp(f, (Z,), (Z.T,))[1],
    "jacfwd": lambda f: func.jacfwd(f)(Z),
    "dual tensors": dual,
}
TRANSFORMS = VALUES | FIRST | FURTHER


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transform_gives_the_right_value_or_says_why_not(transform, name, monkeypatch):
    apply = TRANSFORMS[transform]
    if name == "measured" and transform not in VALUES:
        with pytest.raises(RuntimeError, match='gradient="twin"'):
            apply(Subject(name))
    elif name == "circuits" and transform in FURTHER:
        with pytest.raises(RuntimeError, match=r'set_mode\("twin"\)|torch.func.jacrev works'):
            apply(Subject(name))
    else:
        found = apply(Subject(name))
        monkeypatch.setattr(torch, "compile", lambda function, **_: function)
        torch.testing.assert_close(found, apply(FORMULAS[name]), rtol=0, atol=1e-9)


def test_the_functions_and_the_module_compile_directly():
    torch.compiler.reset()
    eager, x = partial(torch.compile, backend="eager"), Z.softmax(-1)
    torch.testing.assert_close(eager(sdpa)(Z, Z, Z, shots=None), pytorch(Z, Z, Z))
    torch.testing.assert_close(eager(layer(mode="circuits", shots=None))(x), layer_formula(Z))


def test_a_penalty_on_the_gradient_has_its_second_derivatives():
    assert penalised(Subject("drop-in")).item() == pytest.approx(11.112, abs=1e-3)


GRAPHS = {
    "fullgraph": lambda f: compiled(f, fullgraph=True)(Z),
    "export": lambda f: torch.export.export(f, (Z,)),
    "script": torch.jit.script,
    "symbolic_trace": torch.fx.symbolic_trace,
    "trace": lambda f: torch.jit.trace(f, Z),
    "make_fx": lambda f: make_fx(f)(Z),
    "meta": lambda f: f(Z.to("meta")),
}


@pytest.mark.parametrize("name", ["drop-in", "circuits"])
@pytest.mark.parametrize("capture", GRAPHS)
def test_no_graph_keeps_outcomes_as_constants(capture, name):
    with pytest.raises(RuntimeError, match=r"qattn (reads|needs) the values|disable\("):
        GRAPHS[capture](Subject(name))


@pytest.mark.parametrize("name", ["twin", "cosine"])
def test_a_trace_of_a_formula_follows_its_input(name):
    torch.testing.assert_close(torch.jit.trace(Subject(name), Z)(STACK[1]), FORMULAS[name](STACK[1]))


@pytest.mark.parametrize("name", ["drop-in", "circuits"])
def test_noise_is_new_in_each_compiled_call_and_each_mapped_entry(name):
    subject = Subject(name, shots=10**6)
    again = compiled(subject)
    assert not torch.equal(again(Z), again(Z))
    assert not torch.equal(*func.vmap(subject)(Z.expand(2, 2, 2)))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_needs_noise_that_repeats(reentrant):
    def checkpointed(f):
        return gradient(lambda z: checkpoint(loss(f), z, use_reentrant=reentrant))

    for name, options in [
        ("circuits", {"shots": 100}),
        ("drop-in", {"shots": 100}),
        ("drop-in", {"dropout_p": 0.5, "seed": np.random.default_rng(0)}),
    ]:
        with pytest.raises(RuntimeError, match="turn checkpointing off"):
            checkpointed(Subject(name, **options))
    for options in ({"shots": 100, "dropout_p": 0.3, "seed": 1}, {"dropout_p": 0.3}):
        subject, found = Subject("drop-in", **options), []
        for differentiate in (checkpointed, lambda f: gradient(loss(f))):
            torch.manual_seed(0)
            found.append(differentiate(subject))
        assert torch.equal(*found)


def test_a_backward_pass_may_measure_for_its_own_ends():
    z, noisy = Z.clone().requires_grad_(), Subject("measured", shots=10**8)
    z.register_hook(lambda slope: slope * noisy(Z))
    z.sum().backward()
    torch.testing.assert_close(z.grad, pytorch(Z, Z, Z), rtol=0, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"mode": "circuits", "shots": None}])
def test_an_ensemble_has_each_members_gradients(options):
    members = [QuantumAttention(2, 1, 0, seed=seed, dtype=Z.dtype) for seed in range(2)]
    x, module = Z.softmax(-1), layer(**options)
    each = func.grad(lambda angles: func.functional_call(module, angles, x)[0, 0])
    found = func.vmap(each)(func.stack_module_state(members)[0])
    for number, member in enumerate(members):
        member(x)[0, 0].backward()
        for name, angles in member.named_parameters():
            torch.testing.assert_close(found[name][number], angles.grad)


def test_vmap_over_masks_and_operands_of_unlike_rank():
    masks, keys = torch.tensor([[True, False], [True, True]]), torch.stack([Z, -Z, Z.T])
    found = func.vmap(lambda mask: sdpa(Z, keys, Z, mask, shots=None))(masks)
    torch.testing.assert_close(found, torch.stack([pytorch(Z, keys, Z, mask) for mask in masks]))
    found = func.vmap(lambda mask: layer()(Z.softmax(-1), mask))(masks)
    torch.testing.assert_close(found, torch.stack([layer()(Z.softmax(-1), mask) for mask in masks]))


@pytest.mark.parametrize("seed", [None, 1])
def test_dropout_differs_between_mapped_entries(seed):
    def dropped(z):
        return sdpa(z, z, z, None, 0.5, shots=None, seed=seed, details=True).attention == 0

    assert len(func.vmap(dropped, randomness="different")(Z.expand(16, 2, 2)).unique(dim=0)) > 4


def test_bad_input_is_named_under_vmap():
    bad = torch.stack([Z.softmax(-1), Z])
    with pytest.raises(ValueError, match=r"x\[0, 1\] is -0.2"):
        func.vmap(func.grad(loss(layer())))(bad)
    with pytest.raises(ValueError, match=r"theta\[0, 1\] is nan"):
        func.vmap(func.grad(loss(cosine_softmax)))(bad.sqrt())


@pytest.mark.parametrize("name", ["twin", "circuits", "cosine"])
def test_autocast_leaves_the_simplex_layers_their_precision(name):
    subject = Subject(name).float()
    with torch.autocast("cpu", torch.bfloat16):
        found = subject(Z.float())
    torch.testing.assert_close(found, FORMULAS[name](Z).float())


@torch.no_grad()
def test_a_module_with_an_executor_is_saved_and_copied():
    buffer, x = io.BytesIO(), Z.softmax(-1)
    with ThreadPoolExecutor(1) as executor:
        module = layer(mode="circuits", shots=100, executor=executor, progress=lambda *_: None)
        torch.save(module, buffer)
        copied = copy.deepcopy(module)(x)
        expected = module(x)
    assert torch.equal(copied, expected)
    assert torch.equal(torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)(x), expected)
