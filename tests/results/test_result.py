"""The fields of a result, in its file and in its summary."""

from dataclasses import replace

import numpy as np
import pytest

import qattn

X = np.random.default_rng(0).dirichlet(np.ones(2), 2)


def test_device_times_are_saved_and_shown_where_known():
    plain = qattn.run(qattn.Attention.random(2, 0), X, seed=0)
    assert plain.seconds is None and plain.billed_seconds is None
    assert "seconds" not in plain.to_dict() and "device" not in str(plain)
    timed = qattn.Result.from_dict(replace(plain, seconds=12.5, billed_seconds=1400).to_dict())
    assert (timed.seconds, timed.billed_seconds) == (12.5, 1400)
    assert "12.50 s estimated, 1,400 s billed" in str(timed)
    with pytest.raises(ValueError, match="damaged: seconds is 'soon'"):
        qattn.Result.from_dict(plain.to_dict() | {"seconds": "soon"})
