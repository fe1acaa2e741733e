"""The noiseless backend "aer": exact probabilities from Aer, and one multinomial draw for the shots."""

from __future__ import annotations

import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qattn.backends.engine import Capabilities, Engine, Progress
from qattn.backends.simulators.exact import probabilities
from qattn.experiments.experiment import Experiment, Outcomes, draw, register_widths

_Table: TypeAlias = tuple[dict[str, int], NDArray[np.int64], NDArray[np.float64]]
_Tile: TypeAlias = tuple[Callable[[NDArray[Any]], QuantumCircuit], NDArray[np.float64], str | None]

# An executor gets at most this many tiles ahead of those that were read.
_IN_FLIGHT = 256


def _simulate(tile: _Tile, threads: int) -> _Table:
    build, values, postselect = tile
    circuit = build(values)
    return register_widths(circuit), *probabilities(circuit, postselect, threads=threads)


class AerEngine(Engine):
    """Noiseless Aer. Nothing is transpiled, and the time does not depend on the shots.

    Args:
        executor: A ``concurrent.futures.Executor`` or a Dask client that shares out the bindings.
            Shots are drawn here afterwards, so it does not change the result.
    """

    capabilities = Capabilities("aer", ideal=True, exact=True)

    def __init__(self, executor: Any = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ValueError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}"
            )
        self._executor = executor

    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        """The outcomes of each experiment."""
        tiles = [(one.build, values, one.postselect) for one in experiments for values in one.values]
        tables = (_simulate(tile, 0) for tile in tiles) if self._executor is None else self._shared(tiles)
        rng, results = np.random.default_rng(seed), []
        done: Counter[str] = Counter()
        total = sum((Counter({one.name: len(one.values)}) for one in experiments), Counter[str]())
        for experiment in experiments:
            rows: list[tuple[NDArray[np.int64], NDArray[Any]]] = []
            for binding in range(len(experiment.values)):
                registers, outcomes, weights = next(tables)
                if experiment.shots is not None:
                    counts = draw(experiment.shots[binding], weights, rng)
                    rows.append((outcomes[counts > 0], counts[counts > 0]))
                else:
                    rows.append((outcomes, weights))
                done[experiment.name] += 1
                if progress is not None:
                    progress(experiment.name, done[experiment.name], total[experiment.name])
            results.append(Outcomes.stack(registers, rows))
        return results

    def _shared(self, tiles: Sequence[_Tile]) -> Iterator[_Table]:
        """The tables in order, from the executor. What it loses is simulated in this process."""
        futures: deque[Any] = deque()
        broken = False
        try:
            for number, tile in enumerate(tiles):
                try:
                    while not broken and len(futures) < min(_IN_FLIGHT, len(tiles) - number):
                        # One thread each: the workers are the parallelism, and OpenMP hangs after a fork.
                        futures.append(self._executor.submit(_simulate, tiles[number + len(futures)], 1))
                    table = None if broken else futures.popleft().result()
                except Exception as error:
                    if not isinstance(error, BrokenExecutor | CancelledError) and not _killed(error):
                        raise
                    message = f"the executor lost a worker ({error!r}); the rest runs in this process"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    broken, table = True, None
                yield table or _simulate(tile, 0)
        finally:
            for future in futures:
                future.cancel()


def _killed(error: Exception) -> bool:
    """Whether Dask gave a task up because its workers died. Dask itself need not be installed."""
    return type(error).__name__ == "KilledWorker"
