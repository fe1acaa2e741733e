"""The engines of "aer" and "numpy": exact probabilities from the gates, and random draws for the shots."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from qattn._util.arrays import Integers
from qattn._util.messages import Message
from qattn.backends.engine import Engine
from qattn.backends.simulators.feasibility import announcement
from qattn.backends.simulators.noiseless import on_aer, on_numpy
from qattn.backends.simulators.noiseless.gates import MAX_QUBITS, Evolve
from qattn.backends.simulators.noiseless.overlaps import branch_loads, branch_outcomes
from qattn.backends.simulators.noiseless.rows import RowSimulator
from qattn.backends.simulators.noiseless.simulator import Run, Simulator, Table, counted, joined, sampled
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, draw
from qattn.experiments.row_templates import RowTemplate
from qattn.experiments.score_templates import INDICES
from qattn.options.options import Progress
from qattn.states.simulation import StateCircuit, state_outcomes

# The pace of a round is judged after this long.
_TRIAL_SECONDS = 2.0
_QUICKER = Message("The default route, with {tokens:superposed} and {softmax:compiled}, is far quicker")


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
            if not loads and not isinstance(one.template, RowTemplate | StateCircuit)
        )
        meter = _Meter(self.capabilities.name, experiments, progress)
        results: list[Outcomes] = []
        for experiment, loads in zip(experiments, branches, strict=True):
            done = partial(meter.add, experiment.name)
            own = counted(tables, experiment.bindings, done)
            if isinstance(experiment.template, RowTemplate):
                results.append(rows.outcomes(experiment, rng, done))
            elif isinstance(experiment.template, StateCircuit):
                results.append(state_outcomes(experiment, rng))
                done(experiment.bindings)
            elif loads:
                results.append(branch_outcomes(experiment, loads, simulator, rng))
                done(experiment.bindings)
            elif experiment.shots is None or experiment.index_shots is None:
                results.append(joined(sampled(own, experiment.shots, rng)))
            else:
                results.append(joined(_sampled_by_index(own, experiment.index_shots, rng)))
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


class _Meter:
    """Tells ``progress`` of the bindings that are done, and warns once if the rest will take long."""

    def __init__(self, backend: str, experiments: Sequence[Experiment], progress: Progress | None) -> None:
        self._backend, self._progress, self._warned = backend, progress, False
        self._done, self._total = Counter[str](), Counter[str]()
        for experiment in experiments:
            self._total[experiment.name] += experiment.bindings
        self._seconds, self._last = defaultdict[str, float](float), perf_counter()

    def add(self, name: str, bindings: int) -> None:
        """Count that many more bindings of the circuits of this name."""
        self._done[name] += bindings
        self._seconds[name] += perf_counter() - self._last
        if self._progress is not None:
            self._progress(name, self._done[name], self._total[name])
        if not self._warned and self._seconds[name] > _TRIAL_SECONDS:
            left = self._seconds[name] * (self._total[name] / self._done[name] - 1)
            if message := announcement(self._backend, {name: left}, _QUICKER):
                self._warned = True
                warnings.warn(message, stacklevel=2)
        self._last = perf_counter()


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
