"""The layer's formula written again, one token at a time, so that tests do not trust qattn's own."""

from types import SimpleNamespace

import numpy as np

import qattn

FIELDS = ("scores", "attention", "output")


def problem(n, d, seed=0, **settings):
    """A layer and tokens that are dense and random, drawn as the benchmarks draw them."""
    rng = np.random.default_rng(seed)
    x = rng.dirichlet(np.ones(d), n)
    w_q, w_k, w_v = rng.normal(size=(d, d)), rng.normal(size=(d, d)), rng.dirichlet(np.ones(d), d).T
    return qattn.Attention(w_q, w_k, w_v, **settings), x


def many_tokens(n, beta):
    """One small layer on any number of tokens, whose scores then lie close together."""
    return qattn.Attention.random(4, 0, beta=beta), np.random.default_rng(1).dirichlet(np.ones(4), n)


def formula(layer, x, mask=None, amplitudes=None):
    x = np.asarray(x, dtype=float)
    amplitudes = np.sqrt(x) if amplitudes is None else amplitudes
    n = len(x)
    allowed = np.tri(n) if isinstance(mask, str) else np.ones((n, n)) if mask is None else np.asarray(mask)
    w_q, w_k = (w.matrix() if isinstance(w, qattn.Ansatz) else w for w in (layer.w_q, layer.w_k))
    scores, attention = np.full((n, n), np.nan), np.zeros((n, n))
    for i in range(n):
        q, sources = w_q @ amplitudes[i], np.flatnonzero(allowed[i])
        for j in sources:
            k = w_k @ amplitudes[j]
            rows = min(len(q), len(k))
            scores[i, j] = np.vdot(q[:rows], k[:rows]).real / np.linalg.norm(q) / np.linalg.norm(k)
        logits = layer.beta * scores[i, sources]
        attention[i, sources] = np.exp(logits - logits.max()) / np.exp(logits - logits.max()).sum()
    values = np.array([layer.w_v @ token for token in x])
    output = np.cos(layer.eta / 2) ** 2 * x + np.sin(layer.eta / 2) ** 2 * attention @ values
    return SimpleNamespace(scores=scores, attention=attention, output=output)


def assert_same(result, expected, tolerance=1e-9):
    for name in FIELDS:
        np.testing.assert_allclose(
            getattr(result, name), getattr(expected, name), rtol=0, atol=tolerance, err_msg=name
        )


def assert_within_errors(result, expected, sigmas=5):
    """A normal error passes 5 sigma once in 1.7 million."""
    for name in FIELDS:
        off = np.abs(getattr(result, name) - getattr(expected, name))
        assert not (off > sigmas * getattr(result, f"{name}_stderr") + 1e-12).any(), name


def distance(rows, expected):
    """The mean total variation between rows."""
    return np.abs(rows - expected).sum(axis=-1).mean() / 2


def coverage(results, expected, name):
    """How often value ± 1.96 stderr holds the truth, over the entries that have an error bar."""
    off = np.array([np.abs(getattr(one, name) - getattr(expected, name)) for one in results])
    stderr = np.array([getattr(one, f"{name}_stderr") for one in results])
    return np.mean((off <= 1.96 * stderr)[stderr > 0])
