"""With exact probabilities the circuits give the formula."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_aer import AerSimulator

import qattn
from qattn.backends.simulators.noiseless import simulator
from qattn.backends.simulators.noiseless.engine import AerEngine
from tests.device_cases import forecast
from tests.oracle import assert_same, formula, problem

FORMS = [
    {"projection": projection, "tokens": tokens}
    for projection in ("block", "compiled")
    for tokens in ("pairwise", "superposed")
]
every_form = pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(form.values()))


def edge_cases():
    rng = np.random.default_rng(0)
    layer, x = problem(4, 4)
    w_q, w_k, w_v, eye = layer.w_q, layer.w_k, layer.w_v, np.eye(4)
    sparse = np.array([[0.5, 0, 0, 0.5], [0, 0.2, 0.8, 0], [0, 0, 0, 1], [0.1, 0.9, 0, 0]])
    rank_one = np.outer([1, -2, 0.5, 1], [1, 2, 3, 4])
    wide, tall = (rng.normal(size=(2, rows, 4)) + 1j * rng.normal(size=(2, rows, 4)) for rows in (2, 7))
    holes = np.array([[0, 1, 0, 0], [1, 1, 0, 1], [1, 0, 0, 1], [0, 1, 0, 1]], dtype=bool)
    make = qattn.Attention
    return {
        "one-hot tokens": (layer, eye[[2, 0, 3]], None),
        "sparse tokens": (layer, sparse, None),
        "repeated tokens": (layer, x[[0, 0, 1, 0]], None),
        "a score of -1": (make(eye, -eye, w_v), x, None),
        "a score of -1 from one feature": (make([[2.0]], [[-3.0]], [[1.0]]), np.ones((2, 1)), None),
        "identity": (make(eye, eye, eye), x, None),
        "permutations": (make(eye[[1, 2, 3, 0]], eye[[0, 2, 1, 3]], eye[[3, 0, 2, 1]]), sparse, None),
        "rank one": (make(rank_one, -rank_one, np.tile(x[0][:, None], 4)), x, None),
        "complex and wide": (make(*wide, w_v), x, None),
        "complex and tall": (make(*tall, w_v), x, None),
        "no real overlap": (make(eye, 1j * eye, w_v), x, None),
        "beta 0": (make(w_q, w_k, w_v, beta=0), x, None),
        "beta negative": (make(w_q, w_k, w_v, beta=-2.5), x, holes),
        "beta 1000": (make(w_q, w_k, w_v, beta=1000), x, None),
        "beta 1000 with ties": (make(w_q, w_k, w_v, beta=1000), x[[0, 1, 0, 1]], None),
        "beta 1e300": (make(w_q, w_k, w_v, beta=1e300), x, "causal"),
        "eta 0": (make(w_q, w_k, w_v, eta=0), x, None),
        "eta pi": (make(w_q, w_k, w_v, eta=np.pi), x, None),
        "eta outside the circle": (make(w_q, w_k, w_v, eta=-7.0), x, None),
        "causal": (layer, x, "causal"),
        "a key that nobody sees": (layer, x, holes),
    }


CASES = edge_cases()


@every_form
@pytest.mark.parametrize("case", CASES)
def test_edge_cases(case, form):
    layer, x, mask = CASES[case]
    expected = formula(layer, x, mask)
    assert_same(qattn.run(layer, x, shots=None, mask=mask, **form), expected)
    assert_same(layer.reference(x, mask), expected, 1e-12)


@every_form
@pytest.mark.parametrize(("n", "d"), [(1, 1), (1, 5), (3, 7), (5, 1), (7, 3), (5, 5), (2, 2)])
def test_sizes_need_not_be_powers_of_two(n, d, form):
    layer, x = problem(n, d, seed=n + d)
    assert_same(qattn.run(layer, x, shots=None, **form), formula(layer, x))


@given(st.integers(1, 7), st.integers(1, 7), st.integers(1, 7), st.sampled_from(FORMS), st.integers(0, 2**32))
def test_any_layer(n, d, rank, form, seed):
    rng = np.random.default_rng(seed)
    x, columns = (rng.random(shape) * (rng.random(shape) < 0.6) for shape in [(n, d), (d, d)])
    for rows in (x, columns):
        rows[np.arange(len(rows)), rng.integers(d, size=len(rows))] += 0.1
        rows /= rows.sum(axis=1, keepdims=True)
    weights = rng.normal(size=(2, rank, d)) + 1j * rng.integers(2) * rng.normal(size=(2, rank, d))
    layer = qattn.Attention(*weights, columns.T, beta=rng.normal() * 4, eta=rng.uniform(0, np.pi))
    mask = (rng.random((n, n)) < 0.6) | np.eye(n, dtype=bool)[rng.permutation(n)]
    assert_same(qattn.run(layer, x, shots=None, mask=mask, **form), formula(layer, x, mask))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("projection", ["block", "compiled"])
def test_the_scale_of_the_weights_does_not_matter(scale, projection):
    layer, x = problem(3, 3)
    scaled = qattn.Attention(layer.w_q * scale, layer.w_k * scale, layer.w_v)
    assert_same(qattn.run(scaled, x, shots=None, projection=projection), formula(layer, x))


@pytest.mark.parametrize("projection", ["block", "compiled"])
@pytest.mark.parametrize("values", ["channel", "compiled"])
def test_many_tiles_give_the_same_as_one(monkeypatch, projection, values):
    monkeypatch.setattr(AerEngine, "capabilities", replace(AerEngine.capabilities, tile_qubits=8))
    monkeypatch.setattr(simulator, "_STACK_QUBITS", 5)
    layer, x = problem(11, 5)
    assert forecast(layer, x, projection=projection)[0][0].bindings == 6 * 3
    result = qattn.run(layer, x, shots=None, mask="causal", projection=projection, values=values)
    assert_same(result, formula(layer, x, "causal"))


@every_form
def test_the_circuits_for_a_backend_are_exact_too(form):
    layer, x = problem(3, 3, beta=2.0)
    result = qattn.run(layer, x, backend=AerSimulator(), shots=None, mask="causal", **form)
    assert_same(result, formula(layer, x, "causal"))


def test_exact_results_have_no_error_and_cost_no_shots():
    result = qattn.run(*problem(3, 3), shots=None, mask="causal")
    assert (result.shots, result.queries, result.bias_bound) == (0, 0, 0)
    assert not np.nansum(result.scores_stderr) + result.attention_stderr.sum() + result.output_stderr.sum()
    np.testing.assert_allclose(result.success_rate, 1)


@pytest.mark.parametrize("n", [3, 9])
def test_results_come_from_aer_and_not_from_the_formula(monkeypatch, n):
    layer, x = problem(n, n)
    expected, run = formula(layer, x), AerSimulator.run

    def spoiled(self, circuits, **options):
        for circuit in circuits:
            last = circuit.data.pop()
            circuit.ry(0.3, circuit.qubits)
            circuit.append(last)
        return run(self, circuits, **options)

    monkeypatch.setattr("qattn.Attention.formula", None)
    assert_same(qattn.run(layer, x, shots=None), expected)
    monkeypatch.setattr(AerSimulator, "run", spoiled)
    result = qattn.run(layer, x, shots=None)
    for name in ("scores", "attention", "output"):
        assert np.abs(getattr(result, name) - getattr(expected, name)).max() > 1e-3
