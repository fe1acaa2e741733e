"""The fields of a result, in its file and in its summary."""

from dataclasses import replace

import numpy as np
import pytest

import qattn

X = np.random.default_rng(0).dirichlet(np.ones(2), 2)


def test_device_times_are_saved_and_shown_where_known():
    plain = qattn.run(qattn.Attention.random(2, 0), X, seed=0)
    assert plain.seconds is None
    assert plain.billed_seconds is None
    assert "seconds" not in plain.to_dict()
    assert "device" not in str(plain)
    timed = qattn.Result.from_dict(replace(plain, seconds=12.5, billed_seconds=1400).to_dict())
    assert (timed.seconds, timed.billed_seconds) == (12.5, 1400)
    assert "12.50 s estimated, 1,400 s billed" in str(timed)
    with pytest.raises(ValueError, match="damaged: seconds is 'soon'"):
        qattn.Result.from_dict(plain.to_dict() | {"seconds": "soon"})


def test_a_stack_names_its_maps_by_layer_and_head():
    head = qattn.Attention.random(2, 0)
    result = qattn.run(qattn.Stack([qattn.MultiHead([head, head]), head]), X, shots=None)
    titles = [axes.get_title() for axes in qattn.Result.from_dict(result.to_dict()).plot().axes]
    names = ["layer 0, head 0", "layer 0, head 1", "layer 1"]
    assert [title for title in titles if "attention" in title] == [f"attention, {name}" for name in names]
    with pytest.raises(ValueError, match=r"heads_per_layer is \[2, 2\]"):
        qattn.Result.from_dict(result.to_dict() | {"heads_per_layer": [2, 2]})


@pytest.mark.parametrize("seed", range(6))
def test_the_bias_bound_of_a_stack_holds_although_biases_compound(seed):
    heads = [qattn.Attention.random(3, [seed, k], beta=2.0, eta=2.5) for k in range(4)]
    stack = qattn.Stack([heads[0], qattn.MultiHead(heads[1:3]), heads[3]])
    x = np.random.default_rng(seed).dirichlet(np.full(3, 0.5), 3)
    result = qattn.run(stack, x, shots=None, softmax=qattn.FeedForward(tests=2 + seed % 3))
    assert np.abs(result.attention / result.reference().attention - 1).max() <= result.bias_bound


def test_saving_under_the_name_of_a_table_says_that_it_is_json(tmp_path):
    result = qattn.run(qattn.Attention.random(2, seed=0), [[0.9, 0.1]], shots=None)
    with pytest.warns(UserWarning, match="will hold JSON.*to_frame"):
        result.save(tmp_path / "result.xlsx")
    assert qattn.Result.load(tmp_path / "result.xlsx").to_dict() == result.to_dict()
