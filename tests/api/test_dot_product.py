import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import softmax

import qattn
from qattn import scaled_dot_product_attention as sdpa
from qattn.backends.simulators.noiseless.engine import AerEngine
from qattn.experiments.outcomes import SummedRows
from qattn.model.simplex import SimplexMap, row_groups, span_of
from qattn.results.routes import merged_route


def formula(q, k, v, bias=0.0, scale=None):
    return softmax(q @ k.mT * (q.shape[-1] ** -0.5 if scale is None else scale) + bias, axis=-1) @ v


def operands(*shapes, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=shape) for shape in shapes or [(3, 4), (5, 4), (5, 2)]]


@pytest.mark.parametrize(
    "route",
    [
        {},
        {"values": "channel"},
        {"values": "feedforward"},
        {"projection": "block"},
        {"tokens": "pairwise"},
        {"softmax": qattn.PostSelect(2)},
        {"estimator": "amplitude"},
    ],
    ids=str,
)
def test_every_reloading_route_gives_the_formula(route):
    q, k, v, bias = operands((2, 3), (3, 3), (3, 2), (2, 3))
    result = sdpa(q, k, v, bias, shots=None, details=True, **route)
    np.testing.assert_allclose(
        result.output, formula(q, k, v, bias), atol=1e-6 if "estimator" in route else 1e-12
    )
    assert result.shots == 0
    assert not result.output_stderr.any()


def test_routes_without_a_reload_step_need_one_temperature():
    q, k, v = operands((2, 2), (2, 2), (2, 1))
    with pytest.raises(ValueError, match="one temperature"):
        sdpa(q, k, v, softmax="qsvt")
    q, k = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (q, k))
    result = sdpa(q, k, v, softmax="qsvt", shots=None, details=True)
    assert 0 < result.bias_bound <= 1e-3
    np.testing.assert_allclose(result.attention, formula(q, k, np.eye(2)), rtol=result.bias_bound)
    assert result.route["degree"] > 0


def test_the_output_is_made_from_the_row_circuits(monkeypatch):
    execute = AerEngine.execute

    def stuck_on_the_first_feature(self, *arguments):
        outcomes = execute(self, *arguments)
        return [
            replace(one, moved=one.moved * [1, 0]) if isinstance(one, SummedRows) else one for one in outcomes
        ]

    monkeypatch.setattr(AerEngine, "execute", stuck_on_the_first_feature)
    q, k, v = operands((3, 4), (5, 4), (5, 1))
    np.testing.assert_allclose(sdpa(q, k, v, shots=None), v.max())


def test_batch_entries_get_independent_noise_that_the_error_bars_describe():
    q, k, v = operands()
    count, shots = 60, 2000
    result = sdpa(np.broadcast_to(q, (count, 3, 4)), k, v, shots=shots, seed=1, details=True)
    assert len(np.unique(result.output.reshape(count, -1), axis=0)) == count
    assert result.shots == count * shots * (3 * 5 + 3)
    z = (result.output - formula(q, k, v)) / result.output_stderr
    # The 180 rows are independent, so the mean and the spread are known to 1 / sqrt(180).
    assert abs(z.mean()) < 4 / np.sqrt(180)
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * 180)


@pytest.mark.parametrize(("norm", "dropout_p"), [(0.1, 0), (6, 0), (3, 0.4)])
def test_error_bars_hold_for_split_features_whichever_noise_leads(norm, dropout_p):
    q, k, v = operands((1, 8), (4, 8), (4, 4), seed=3)
    count, kept = 400, np.array([[True, not dropout_p, True, True]])
    weights = formula(q * norm, k, np.eye(4), scale=0.02 * norm) * kept / (1 - dropout_p)
    many = np.broadcast_to(q * norm, (count, 8))
    options = {"dropout_mask": np.broadcast_to(kept, (count, 4)), "shots": 10**5, "seed": 0}
    result = sdpa(many, k, v, None, dropout_p, False, 0.02 * norm, details=True, **options)
    z = (result.output - weights @ v) / result.output_stderr
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(2 * count)


def test_heads_go_through_as_the_sequences_of_a_few_circuits():
    q, k, v = operands((6, 4, 3), (6, 8, 3), (6, 8, 2))
    padding = np.arange(8) < np.array([5, 6, 7, 8, 8, 8])[:, None, None]
    result = sdpa(q, k, v, padding, centre=False, shots=None, keep_counts=True, details=True)
    assert [one.name for one in result.experiments] == ["score", "row"]
    np.testing.assert_allclose(result.output, formula(q, k, v, np.where(padding, 0, -np.inf)), atol=1e-12)


def test_centring_takes_the_noise_of_a_shared_mean_and_of_uneven_features_away():
    q, k, v = operands((3, 8), (5, 8), (5, 8))
    factors = 10.0 ** np.linspace(-1, 1, 8)
    moved = (q * factors, (k + 30) / factors, v)
    options = {"shots": 10**10, "seed": 0, "details": True}
    plain, centred, raw = (
        sdpa(q, k, v, **options),
        sdpa(*moved, **options),
        sdpa(*moved, centre=False, **options),
    )
    np.testing.assert_allclose(centred.output_stderr, plain.output_stderr, rtol=0.01)
    assert raw.attention_stderr.mean() > 30 * centred.attention_stderr.mean()
    np.testing.assert_allclose(sdpa(*moved, shots=None), formula(q, k, v), atol=1e-12)


def test_split_values_narrow_the_span_on_as_many_qubits():
    (v,) = operands((8, 64))
    narrow, wide = SimplexMap.of(v, 1024), SimplexMap.of(v)
    assert (narrow.tokens.shape[1], wide.tokens.shape[1]) == (128, 65)
    assert narrow.span < 0.6 * wide.span


def test_a_large_key_adds_no_noise_to_the_rows_that_are_masked_from_it():
    q, k, v = operands((6, 4), (6, 4), (6, 2))
    k[5] *= 1e9
    result = sdpa(q, k, v, is_causal=True, shots=10**6, seed=0, details=True)
    assert result.attention_stderr[:5].max() < 0.01


def test_both_orders_of_arguments():
    q, k, v = operands()
    causal = formula(q, k, v, np.where(np.tri(3, 5), 0, -np.inf), 0.3)
    for found in (
        sdpa(q, k, v, None, 0.0, True, scale=0.3, shots=None),
        sdpa(q, k, v, None, 0, True, 0.3, shots=None),
        sdpa(q, k, v, None, True, 0.3, shots=None),
        sdpa(q, k, v, None, np.True_, scale=0.3, dropout_p=0.0, shots=None),
    ):
        np.testing.assert_allclose(found, causal, atol=1e-12)


def test_dropout_is_drawn_from_the_seed_and_costs_no_further_shots():
    q, k, v = operands((20, 4), (10, 4), (10, 2))
    result, again = (sdpa(q, k, v, dropout_p=0.3, shots=None, seed=1, details=True) for _ in range(2))
    kept = result.attention > 0
    assert abs(kept.mean() - 0.7) < 4 * np.sqrt(0.21 / kept.size)
    np.testing.assert_allclose(result.attention, formula(q, k, np.eye(10)) * kept / 0.7, atol=1e-12)
    np.testing.assert_allclose(result.output, result.attention @ v, atol=1e-12)
    np.testing.assert_array_equal(result.output, again.output)
    assert sdpa(q, k, v, dropout_p=0.3, shots=10, details=True).shots == 10 * (200 + 20)
    assert not sdpa(q, k, v, dropout_p=1, shots=10).any()


def test_one_seed_gives_one_result():
    runs = [sdpa(*operands(), shots=100, seed=seed) for seed in (1, 1, 2)]
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


def test_large_norms_magnify_the_noise_of_the_weights():
    q, k, v = np.eye(3)[:1], np.eye(3)[1:], np.eye(2)
    for norm in (1, 8):
        result = sdpa(norm * q, k, v, scale=1, centre=False, shots=10**6, seed=0, details=True)
        # Two logits, each with a standard error of norm / 1000, and the row's own shots.
        np.testing.assert_allclose(result.attention_stderr, np.sqrt(norm**2 / 8 + 1 / 4) / 1000, rtol=0.01)


@pytest.mark.parametrize("fill", [-np.inf, np.finfo(float).min, np.finfo(np.float32).min, -1e9])
def test_masked_tokens_add_no_noise_and_cost_no_shots(fill):
    q, k, v = operands((4, 2), (4, 2), (4, 3))
    bias = np.where(np.tri(4), 0, fill)
    v[3] *= 1e12
    result = sdpa(q, k, v, bias, shots=10_000, seed=0, details=True)
    assert result.shots == 10_000 * (10 + 4)
    assert result.output_stderr[:3].max() < 0.1
    assert not np.triu(result.attention, 1).any()
    np.testing.assert_array_equal(result.output[0], v[0])
    np.testing.assert_allclose(sdpa(q, k, v, bias, shots=None)[:3], formula(q, k, v, bias)[:3], atol=1e-13)


def test_a_constant_feature_and_an_offset_take_no_noise():
    q, k, v = operands()
    moved = np.column_stack([v + 1e6, np.full(5, -7.0)])
    plain, result = (sdpa(q, k, one, shots=1000, seed=0, details=True) for one in (v, moved))
    assert (result.output[:, 2] == -7).all()
    np.testing.assert_allclose(result.output_stderr[:, :2], plain.output_stderr, rtol=0.2)


def test_values_wider_than_the_limit_on_features():
    q, k, v = operands((1, 2), (2, 2), (2, 1030))
    np.testing.assert_allclose(sdpa(q, k, v, shots=None), formula(q, k, v), atol=1e-10)


def test_norms_whose_squares_leave_the_range_of_floats():
    q, k, v = operands()
    np.testing.assert_allclose(sdpa(q * 1e200, k * 1e-200, v, shots=None), formula(q, k, v), atol=1e-12)


def test_types_are_kept_and_inputs_are_not_changed():
    q, k, v = (one.astype(np.float32) for one in operands())
    for one in (q, k, v):
        one.setflags(write=False)
    assert sdpa(q, k, v, shots=10).dtype == np.float32
    assert sdpa([[1]], [[2]], [[3]]).tolist() == [[3.0]]


def test_a_precision_and_a_profile(tmp_path):
    q, k, v = operands()
    result = sdpa(q, k, v, attention_precision=0.02, seed=0, details=True)
    assert np.abs(result.attention - formula(q, k, np.eye(5))).sum(axis=1).mean() / 2 < 0.04
    assert (result.route["projection"], result.route["values"]) == ("compiled", "compiled")
    (tmp_path / "own.toml").write_text('version = 1\nbackend = "aer"\n[options]\nvalues = "channel"\n')
    assert sdpa(q, k, v, backend=tmp_path / "own.toml", details=True).route["values"] == "channel"


def test_cut_circuits_give_the_formula_and_say_so():
    q, k, v = operands((2, 4, 4), (2, 4, 4), (2, 4, 4))
    result = sdpa(q, k, v, is_causal=True, backend="numpy", cut=2, shots=None, details=True)
    np.testing.assert_allclose(result.output, formula(q, k, v, np.where(np.tri(4), 0, -np.inf)), atol=1e-12)
    assert (result.route["cut"], result.route["cut_circuits"]) == (2, "scores and rows")


def test_all_heads_share_a_budget_of_seconds():
    q, k, v = operands((2, 2, 2), (2, 2, 2), (2, 2, 1))
    result = sdpa(q, k, v, backend="fake_manila", seconds=30, mitigate=False, seed=0, details=True)
    assert 24 < result.seconds <= 30
    assert result.route["caveat"].endswith("gate errors in the scores and rows")


def test_a_route_says_what_holds_for_any_of_its_pieces():
    routes = [
        {"cut": False, "caveat": "gate errors in the scores"},
        {"cut": 3, "cut_circuits": "rows", "caveat": "gate errors in the rows"},
        {"cut": 2, "cut_circuits": "rows"},
    ]
    expected = {"cut": 3, "cut_circuits": "rows", "caveat": "gate errors in the scores and rows"}
    assert merged_route(routes) == merged_route(routes[::-1]) == expected


def test_a_fake_device():
    q, k, v = operands((2, 2), (2, 2), (2, 1))
    result = sdpa(q, k, v, backend="fake_manila", shots=4000, seed=0, details=True)
    assert result.route["mitigated"]
    assert (np.abs(result.output - formula(q, k, v)) < 5 * result.output_stderr).all()
    with pytest.raises(ValueError, match="max_seconds"):
        sdpa(q, k, v, backend="fake_manila", max_seconds=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dropout_p": 1.1}, "dropout_p is 1.1"),
        ({"dropout_p": 0.1, "dropout_mask": np.ones((3, 5))}, "dropout_mask must be booleans"),
        ({"dropout_p": 0.1, "key": np.ones((2049, 4)), "value": np.ones((2049, 1))}, "with dropout"),
        ({"centre": "no"}, "centre must be"),
        ({"is_causal": 0.0, "scale": True}, "by name"),
        ({"scale": True}, "by name"),
        ({"scale": np.nan}, "scale must be a finite"),
        ({"is_causal": True, "attn_mask": np.ones((3, 5), bool)}, "cannot go together"),
        ({"attn_mask": np.ones((3, 5), int)}, "either kind"),
        ({"attn_mask": np.ones((5, 3), bool)}, r"shape \(5, 3\)"),
        ({"attn_mask": [0, 0, np.inf, 0, 0]}, r"attn_mask\[2\] is inf"),
        ({"query": [[0, 1, np.nan, 0]]}, r"query\[0, 2\] is nan"),
        ({"query": np.ones(4)}, "query must have shape"),
        ({"query": np.ones((3, 4), complex)}, "real numbers"),
        ({"query": [[1, 2], [1]]}, "differ in length"),
        ({"query": np.ones((3, 3))}, "same last axis"),
        ({"value": np.ones((4, 2))}, "one row of value"),
        ({"query": np.ones((4, 3, 4)), "key": np.ones((2, 5, 4))}, "enable_gqa=True"),
        ({"enable_gqa": True}, "heads, tokens"),
        ({"query": np.full((3, 4), 1e308)}, "logits overflow"),
        ({"value": np.outer([1, -1, 0, 0, 0], [1e308])}, "overflows"),
        ({"query": np.ones((5000, 4))}, "shorter windows"),
        ({"shots": 0}, "shots must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sdpa(**dict(zip(("query", "key", "value"), operands(), strict=True)) | changes)


@given(
    arrays(float, (5, 4), elements=st.floats(-1e6, 1e6, allow_subnormal=False)),
    arrays(bool, (6, 5), elements=st.booleans(), fill=st.nothing()),
)
def test_each_row_gets_a_map_that_is_narrow_and_can_be_undone(values, mask):
    groups = row_groups(values, mask)
    assert sorted(row for rows in groups for row in rows) == np.flatnonzero(mask.any(axis=1)).tolist()
    for rows in groups:
        used = values[mask[rows].any(axis=0)]
        simplex = SimplexMap.of(used, 8)
        assert simplex.tokens.min() >= 0
        np.testing.assert_allclose(simplex.tokens.sum(axis=1), 1)
        np.testing.assert_allclose(simplex.values(simplex.tokens), used, atol=1e-8)
        assert all(simplex.span <= 2 * span_of(values[mask[row]]) for row in rows)


def test_arrays_need_no_torch_and_tensors_say_what_to_install():
    code = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, Absent())
import qattn.api.parameter_shift, qattn.api.dot_product
print("ready")
import qattn.torch
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.stdout == "ready\n"
    assert "pip install torch" in done.stderr.splitlines()[-1]
