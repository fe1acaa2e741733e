"""Runs in several threads of one process."""

import subprocess
import sys
from pathlib import Path

import qattn

PROGRAM = """
import warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, qattn

def run(seed):
    layer = qattn.Attention.random(4, seed=0)
    return qattn.run(layer, np.eye(4), backend="fake_manila", projection="compiled", seconds=60, seed=seed)

with ThreadPoolExecutor(2) as pool:
    fresh = list(pool.map(run, [1, 2]))
    filters = list(warnings.filters)
    warm = list(pool.map(run, [1, 2]))
assert warnings.filters == filters
assert [one.to_dict() for one in fresh] == [one.to_dict() for one in warm]
warnings.warn("still heard")
"""


def test_two_threads_in_a_fresh_process_and_in_a_warm_one():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert (done.returncode, "UserWarning: still heard" in done.stderr) == (0, True), done.stderr


def test_nothing_swaps_the_filters_of_warnings():
    sources = Path(qattn.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "catch_warnings" in path.read_text("utf-8")] == []
