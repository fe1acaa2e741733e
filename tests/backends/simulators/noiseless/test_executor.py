"""Sharing stacks of states over processes and clusters."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import qattn
from qattn.backends.simulators.noiseless import on_aer, on_numpy, simulator
from tests.oracle import assert_same, problem

LAYER, X = problem(5, 5)
OPTIONS = {"seed": 7, "tokens": "pairwise"}


@pytest.fixture
def alone(monkeypatch):
    """The result without an executor, in stacks so small that there are many."""
    monkeypatch.setattr(simulator, "_STACK_QUBITS", 4)
    monkeypatch.setattr(simulator, "_IN_FLIGHT", 4)
    return qattn.run(LAYER, X, **OPTIONS)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("backend", ["aer", "numpy"])
@pytest.mark.parametrize("tokens", ["pairwise", "superposed"])
def test_threads_apply_every_gate_and_change_nothing(monkeypatch, backend, tokens):
    options = OPTIONS | {"backend": backend, "tokens": tokens}
    expected, threads = qattn.run(LAYER, X, **options), set()
    module = {"aer": on_aer, "numpy": on_numpy}[backend]
    evolve = module.evolve

    def noted(*arguments, **keywords):
        threads.add(threading.current_thread())
        return evolve(*arguments, **keywords)

    monkeypatch.setattr(module, "evolve", noted)
    with ThreadPoolExecutor(2) as pool:
        assert_same(qattn.run(LAYER, X, executor=pool, **options), expected, 0)
    assert threads
    assert threading.current_thread() not in threads


# Forking after Aer has run is the case that matters: it is what a plain ProcessPoolExecutor does on Linux.
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_a_process_pool_changes_nothing(alone, method):
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert_same(qattn.run(LAYER, X, executor=pool, **OPTIONS), alone, 0)


def test_a_process_that_dies_loses_nothing(alone):
    def kill(name, done, total):
        if (name, done) == ("score", 2):
            assert pool.submit(os._exit, 1).exception() is not None

    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(RuntimeWarning, match="lost a worker"),
    ):
        assert_same(qattn.run(LAYER, X, executor=pool, progress=kill, **OPTIONS), alone, 0)


def test_a_dask_cluster_changes_nothing_even_if_a_worker_dies(alone):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**settings, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        before = client.run(os.getpid)

        def kill(name, done, total):
            if (name, done) == ("score", 1):
                os.kill(min(before.values()), 9)

        assert_same(qattn.run(LAYER, X, executor=client, progress=kill, **OPTIONS), alone, 0)
        assert min(before.values()) not in client.run(os.getpid, on_error="ignore").values()
