"""Any layer as a plan's work: heads side by side share their rounds, and stacked layers follow each other."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from platform import python_version

import numpy as np

from qattn._util.arrays import Array, Floats, shares
from qattn._util.messages import Message
from qattn._util.storage import Document
from qattn._util.versions import installed
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.batch import Pairs
from qattn.model.bias import compounded_bias
from qattn.model.layer import Layer, MultiHead, Stack, by_head, heads_of, merge
from qattn.model.task import Task
from qattn.planning.head import Estimate
from qattn.planning.heads import Heads
from qattn.planning.plan import Spent
from qattn.planning.settings import Settings
from qattn.results.counts import experiment_counts
from qattn.results.result import Result
from qattn.results.routes import merged_route
from qattn.states.simulation import TooEntangledError

# The draws that carry error bars through a stack. Each costs a simulation where its tokens are states.
_DRAWS, _DRAWS_OF_STATES = 200, 24


@dataclass(frozen=True, eq=False)
class Layers:
    """A task, and how far its layers have come.

    Attributes:
        task: The layer and its tokens.
        slacks: Each layer's part of the precision.
        current: The heads of the layer whose turn it is.
        finished: The estimates of the layers before it.
        noise: Draws of the error in that layer's tokens, where they were measured with any.
    """

    task: Task
    slacks: tuple[float, ...]
    current: Heads
    finished: tuple[Estimate, ...] = ()
    noise: Floats | None = None

    @classmethod
    def of(cls, task: Task, settings: Settings) -> Layers:
        """A task that has not begun."""
        slacks = _slacks(task, settings)
        return cls(task, slacks, _heads(_in_sequence(task.layer)[0], task.x, task.pairs, settings, slacks[0]))

    @property
    def done(self) -> bool:
        return len(self.finished) == len(self.slacks)

    def experiments(self, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        return self.current.experiments(settings, rng)

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Layers:
        return self._with(self.current.measured(measurements, settings, rng), settings, rng)

    def predicted(
        self, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
    ) -> Layers:
        return self._with(self.current.predicted(experiments, settings, rng), settings, rng)

    def result(self, settings: Settings, spent: Spent) -> Result:
        last, layer = self.finished[-1], self.task.layer
        heads = tuple(len(heads_of(one)) for one in layer.layers) if isinstance(layer, Stack) else None
        if isinstance(layer, MultiHead | Stack):
            last = _by_head(self.finished, last.output, last.output_stderr)
        given = self.task.as_given
        return Result(
            scores=given(last.scores),
            attention=given(last.attention),
            output=given(last.output),
            scores_stderr=given(last.scores_stderr),
            attention_stderr=given(last.attention_stderr),
            output_stderr=given(last.output_stderr),
            success_rate=given(last.success_rate),
            shots=spent.shots,
            queries=spent.queries,
            bias_bound=_bias_bound(self.task, self.finished),
            route=_route(layer, settings) | last.route,
            labels=self.task.labels,
            experiments=experiment_counts(spent.kept) or None,
            seconds=spent.seconds or None,
            heads_per_layer=heads,
            context_labels=self.task.context_labels,
            provenance={} if settings.forecast else _provenance(self.task, settings),
            _reference=self.task.reference,
        )

    def _with(self, heads: Heads, settings: Settings, rng: np.random.Generator) -> Layers:
        """The state with these heads. If they are done, their output starts the next layer."""
        if not heads.done:
            return replace(self, current=heads)
        layers, number, pairs = _in_sequence(self.task.layer), len(self.finished), self.task.pairs
        own = estimate = _combined(layers[number], heads.result(settings, Spent()))
        carried: Floats | float = 0.0
        if self.noise is not None:
            try:
                estimate, carried = _with_input_noise(
                    own, layers[number], self.finished[-1].output, self.noise, pairs
                )
            except TooEntangledError:
                warnings.warn(
                    f"layer {number} is too entangled to simulate, so its error bars leave out the noise in "
                    "its tokens",
                    stacklevel=2,
                )
        finished = (*self.finished, estimate)
        if len(finished) == len(layers):
            return replace(self, current=heads, finished=finished, noise=None)
        noise, of_states = None, not self.task.layer.on_simplex
        if estimate.output_stderr.any() and not (of_states and settings.forecast):
            noise = (
                _output_noise(own, layers[number], _DRAWS_OF_STATES if of_states else _DRAWS, rng) + carried
            )
        following = _heads(layers[number + 1], estimate.output, pairs, settings, self.slacks[number + 1])
        return replace(self, current=following, finished=finished, noise=noise)


def _provenance(task: Task, settings: Settings) -> Document:
    options = {"backend": settings.capabilities.name, **settings.options.to_dict()}
    packages = ("qiskit-qattn", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy")
    return {
        "seed": settings.entropy,
        # As JSON, so that a loaded result has the same.
        "options": json.loads(json.dumps(options)),
        "hashes": dict(task.hashes),
        "versions": {"python": python_version()} | {name: str(installed(name)) for name in packages},
    }


def _route(layer: Layer, settings: Settings) -> Document:
    """What the options chose. Heads over states have a score, and no projection or route of values."""
    scores = [getattr(head, "score", None) for head in heads_of(layer)]
    route = settings.route
    if all(scores):
        route = {name: one for name, one in route.items() if name not in ("projection", "values")}
    return route | ({"score": " and ".join(sorted({one for one in scores if one}))} if any(scores) else {})


def _in_sequence(layer: Layer) -> tuple[Layer, ...]:
    return layer.layers if isinstance(layer, Stack) else (layer,)


def _heads(layer: Layer, x: Array, pairs: Pairs, settings: Settings, slack: float) -> Heads:
    return Heads.of((head.problem(x, *pairs) for head in heads_of(layer)), settings, slack)


def _combined(layer: Layer, parts: Sequence[Estimate]) -> Estimate:
    if not isinstance(layer, MultiHead):
        return parts[0]
    output = merge(layer.combine, [part.output for part in parts]) / layer.divisor
    stderr = np.sqrt(merge(layer.combine, [part.output_stderr**2 for part in parts])) / layer.divisor
    return _by_head(parts, output, stderr)


def _by_head(parts: Sequence[Estimate], output: Floats, stderr: Floats) -> Estimate:
    return replace(
        max(parts, key=lambda part: part.bias_bound),
        scores=by_head((part.scores for part in parts), 1, 2),
        scores_stderr=by_head((part.scores_stderr for part in parts), 1, 2),
        attention=by_head((part.attention for part in parts), 1, 2),
        attention_stderr=by_head((part.attention_stderr for part in parts), 1, 2),
        success_rate=by_head((part.success_rate for part in parts), 1, 1),
        output=output,
        output_stderr=stderr,
        route=merged_route(part.route for part in parts),
    )


def _bias_bound(task: Task, finished: Sequence[Estimate]) -> float:
    """The bound for all layers. A biased layer hands the next one tokens that are off, so biases compound."""
    bound = max(estimate.bias_bound for estimate in finished)
    if len(finished) == 1 or not bound:
        return bound
    x, drift = task.x, np.zeros(task.x.shape)
    for layer, estimate in zip(_in_sequence(task.layer), finished, strict=True):
        own, drift = compounded_bias(layer, x, drift, estimate.bias_bound, task.pairs)
        x, bound = estimate.output, max(bound, own)
    return bound


def _output_noise(estimate: Estimate, layer: Layer, draws: int, rng: np.random.Generator) -> Floats:
    """Draws of an output's own error. In a row of probabilities it sums to 0, as multinomial noise does."""
    share = estimate.output
    free = rng.normal(size=(draws, *share.shape)) * estimate.output_stderr
    if not layer.on_simplex:
        return free
    free /= np.sqrt((1 - share).clip(1e-3))
    return free - share * free.sum(axis=-1, keepdims=True)


def _changes(layer: Layer, x: Floats, noise: Floats, pairs: Pairs) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each draw, how far noise in the tokens moves a layer's scores, attention and output.

    This is the classical formula's sensitivity. It sets error bars and shot plans, and no result.
    """
    centre = layer.formula(x, *pairs)
    for draw in noise:
        moved = layer.formula(shares((x + draw).clip(0) + 1e-9 * x) if layer.on_simplex else x + draw, *pairs)
        yield moved.scores - centre.scores, moved.attention - centre.attention, moved.output - centre.output


def _with_input_noise(
    estimate: Estimate, layer: Layer, x: Floats, noise: Floats, pairs: Pairs
) -> tuple[Estimate, Floats]:
    """An estimate whose errors include those of its tokens, and the draws of that part in its output."""
    variances = [estimate.scores_stderr**2, estimate.attention_stderr**2, estimate.output_stderr**2]
    carried = []
    for changes in _changes(layer, x, noise, pairs):
        variances = [total + change**2 / len(noise) for total, change in zip(variances, changes, strict=True)]
        carried.append(changes[-1])
    scores, attention, output = map(np.sqrt, variances)
    return replace(
        estimate, scores_stderr=scores, attention_stderr=attention, output_stderr=output
    ), np.array(carried)


def _slacks(task: Task, settings: Settings) -> tuple[float, ...]:
    """Each layer's part of the precision, less where the layers after it magnify an error."""
    layers, x, precision = _in_sequence(task.layer), task.x, settings.options.precision
    if settings.options.attention_precision is not None and len(layers) > 1:
        raise ValueError(
            Message("{attention_precision} is about one layer's rows; give a Stack precision or shots")
        )
    slacks, rng = [len(layers) ** -0.5] * len(layers), np.random.default_rng(0)
    if precision is None or task.quantum_input:
        return tuple(slacks)
    for number, layer in enumerate(layers[:-1]):
        x, size = layer.formula(x, *task.pairs).output, precision * slacks[number]
        noise = rng.normal(size=(8, *x.shape)) * np.sqrt(x)
        noise -= x * noise.sum(axis=-1, keepdims=True)
        noise *= size / (np.abs(noise).sum(axis=-1).mean() or 1)
        changes = _changes(Stack(layers[number + 1 :]), x, noise, task.pairs)
        moved = np.mean([np.abs(output).sum(axis=-1).mean() for _, _, output in changes])
        slacks[number] /= max(1, float(moved / size))
    return tuple(slacks)
