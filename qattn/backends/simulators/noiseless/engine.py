"""The engines of "aer" and "numpy": exact probabilities from the gates, and random draws for the shots."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from qattn._util.arrays import Integers
from qattn.backends.engine import Engine, Progress
from qattn.backends.simulators.noiseless import on_aer, on_numpy
from qattn.backends.simulators.noiseless.gates import MAX_QUBITS, Evolve
from qattn.backends.simulators.noiseless.overlaps import branch_loads, branch_outcomes
from qattn.backends.simulators.noiseless.rows import RowSimulator
from qattn.backends.simulators.noiseless.simulator import Run, Simulator, Table, joined, sampled
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, draw
from qattn.experiments.row_templates import RowTemplate
from qattn.experiments.score_templates import INDICES


class NoiselessEngine(Engine):
    """Nothing is transpiled, and many shots take about as long as few.

    Args:
        executor: A ``concurrent.futures.Executor`` or a Dask client that shares out the stacks of states.
            Shots are drawn here afterwards, so it does not change the result.
    """

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ValueError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}"
            )
        self._executor = executor

    @property
    @abstractmethod
    def evolve(self) -> Evolve:
        """What applies the gates."""

    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        rng, simulator = np.random.default_rng(seed), Simulator(self.evolve, self._executor)
        rows = RowSimulator(simulator)
        branches = [branch_loads(one.template) for one in experiments]
        # One stream for all whole circuits, so that an executor can work ahead across experiments.
        tables = simulator.tables(
            Run(one.template, one.bindings, one.postselect)
            for one, loads in zip(experiments, branches, strict=True)
            if not loads and not isinstance(one.template, RowTemplate)
        )
        done, total = Counter[str](), Counter[str]()
        for experiment in experiments:
            total[experiment.name] += experiment.bindings

        def report(name: str, bindings: int) -> None:
            done[name] += bindings
            if progress is not None:
                progress(name, done[name], total[name])

        def tables_of(experiment: Experiment) -> Iterator[Table]:
            left = experiment.bindings
            while left:
                yield (table := next(tables))
                left -= len(table.weights)
                report(experiment.name, len(table.weights))

        results: list[Outcomes] = []
        for experiment, loads in zip(experiments, branches, strict=True):
            if isinstance(experiment.template, RowTemplate):
                results.append(rows.outcomes(experiment, rng))
                report(experiment.name, experiment.bindings)
            elif loads:
                results.append(branch_outcomes(experiment, loads, simulator, rng))
                report(experiment.name, experiment.bindings)
            elif experiment.shots is None or experiment.index_shots is None:
                results.append(joined(sampled(tables_of(experiment), experiment.shots, rng)))
            else:
                results.append(joined(_sampled_by_index(tables_of(experiment), experiment.index_shots, rng)))
        return results


class AerEngine(NoiselessEngine):
    """``backend="aer"``."""

    # A tile's state should stay near the processor's cache.
    capabilities = Capabilities(
        "aer", exact=True, any_shots=True, any_unitary=True, tile_qubits=19, memory_qubits=MAX_QUBITS
    )

    @property
    def evolve(self) -> Evolve:
        # One thread in each worker: they are the parallelism, and OpenMP hangs after a fork.
        return partial(on_aer.evolve, threads=0 if self._executor is None else 1)


class NumpyEngine(NoiselessEngine):
    """``backend="numpy"``."""

    capabilities = replace(AerEngine.capabilities, name="numpy")

    @property
    def evolve(self) -> Evolve:
        return on_numpy.evolve


def _sampled_by_index(tables: Iterator[Table], shots: Integers, rng: np.random.Generator) -> Iterator[Table]:
    """The counts, where each reading of the index registers gets just the shots that it is due."""
    start, indices = 0, [f"{name}_bits" for name in INDICES[: shots.ndim - 1]]
    for table in tables:
        registers, own = table.registers, shots[start : start + len(table.weights)]
        order = [*indices, *(name for name in registers if name not in indices)]
        chances = joined([table]).table(*order)
        counts = draw(own, chances.reshape(*own.shape, -1), rng).reshape(chances.shape)
        counts = counts.transpose([0, *(1 + order.index(name) for name in reversed(registers))])
        yield Table(registers, np.arange(counts[0].size), counts.reshape(len(own), -1))
        start += len(own)
