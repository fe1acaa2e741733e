"""A layer, its tokens and a session: all that a run needs, checked, and storable in a job record."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.backends.engine import Capabilities, Engine
from qattn.experiments.experiment import Experiment
from qattn.model.formula import Reference
from qattn.model.inputs import Tokens, as_labels, as_mask, as_tokens
from qattn.model.layer import Layer
from qattn.model.layer_files import describe, rebuild
from qattn.model.options import Options
from qattn.model.problem import MAX_TOKENS
from qattn.planning.layers import layer_preview, layer_steps
from qattn.results.result import ARRAYS, Result
from qattn.session import ALL_TO_ALL, Session
from qattn.stages.steps import Steps


@dataclass(frozen=True, eq=False)
class Task:
    """A run that has been checked and has not begun."""

    layer: Layer
    x: Tokens
    mask: NDArray[np.bool_]
    labels: tuple[str, ...] | None
    session: Session

    @classmethod
    def of(
        cls,
        layer: Layer,
        x: Any,
        *,
        mask: Any = None,
        normalize: bool = False,
        labels: Any = None,
        **options: Any,
    ) -> Task:
        """The task for the arguments of ``run``."""
        if not isinstance(layer, Layer):
            raise TypeError(
                f"layer must be a qattn.Attention, MultiHead or Stack, not {type(layer).__name__}"
            )
        tokens = as_tokens(x, layer.d, normalize)
        if len(tokens) > MAX_TOKENS:
            raise ValueError(
                f"x has {len(tokens):,} tokens, and the limit is {MAX_TOKENS:,}; attend over shorter windows"
            )
        allowed, names = as_mask(mask, len(tokens), len(tokens)), as_labels(labels, x, len(tokens))
        return cls(
            layer, tokens, allowed, names, Session.open(options, quantum_input=isinstance(tokens, tuple))
        )

    @property
    def engine(self) -> Engine | None:
        """What executes the task."""
        return self.session.engine

    @property
    def options(self) -> Options:
        """The route and the budget."""
        return self.session.options

    @property
    def route(self) -> dict[str, Any]:
        """What will run, as plain values."""
        return self.session.route

    @property
    def reference(self) -> Callable[[], Reference] | None:
        """What gives a result its classical values on demand. Tokens that are circuits have none."""
        return None if isinstance(self.x, tuple) else partial(self.layer.reference, self.x, self.mask)

    def preview(self) -> list[list[Experiment]]:
        """The rounds that a device would be sent, with stand-in bindings where they depend on outcomes.

        "aer" runs the same circuits in narrow parts, so for it these are the whole ones.
        """
        context = self.session.context()
        if context.capabilities.ideal:
            context = replace(context, capabilities=ALL_TO_ALL)
        return layer_preview(self.layer, self.x, self.mask, context)

    def steps(self) -> Steps[Result]:
        """The plan. The same outcomes always give the same next round, and the same result."""
        context = self.session.context()
        estimate = yield from self.session.within_budget(layer_steps(self.layer, self.x, self.mask, context))
        return Result(
            **{name: getattr(estimate, name) for name in ARRAYS},
            shots=context.shots,
            queries=context.queries,
            bias_bound=estimate.bias_bound,
            route=self.route | estimate.settings,
            labels=self.labels,
            _reference=self.reference,
        )

    def to_dict(self) -> dict[str, Any]:
        """The task as JSON values, without its engine."""
        return {
            "layer": describe(self.layer, _array_to_json),
            "x": _circuits_to_json(self.x) if isinstance(self.x, tuple) else _array_to_json(self.x),
            "mask": self.mask.tolist(),
            "labels": self.labels and list(self.labels),
            "options": self.options.to_dict(),
            "capabilities": asdict(self.session.capabilities),
            "entropy": str(self.session.entropy),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], engine: Engine | None) -> Task:
        """Undo :meth:`to_dict`. Without an engine, the task can still replay stored outcomes."""
        layer = rebuild(data["layer"], _array_from_json)
        x = _circuits_from_json(data["x"]) if "qpy" in data["x"] else _array_from_json(data["x"])
        tokens = as_tokens(x, layer.d, False)
        session = Session(
            engine,
            Capabilities(**data["capabilities"]),
            Options.from_dict(data["options"]),
            int(data["entropy"]),
        )
        mask, labels = (
            as_mask(data["mask"], len(tokens), len(tokens)),
            as_labels(data["labels"], None, len(tokens)),
        )
        return cls(layer, tokens, mask, labels, session)


def _array_to_json(array: NDArray[Any]) -> dict[str, Any]:
    return {"real": array.real.tolist()} | ({"imag": array.imag.tolist()} if np.iscomplexobj(array) else {})


def _array_from_json(data: dict[str, Any]) -> NDArray[Any]:
    real = np.array(data["real"], dtype=float)
    return real + 1j * np.array(data["imag"], dtype=float) if "imag" in data else real


def _circuits_to_json(circuits: Tokens) -> dict[str, str]:
    from qiskit import qpy

    buffer = io.BytesIO()
    qpy.dump(list(circuits), buffer)
    return {"qpy": base64.b64encode(buffer.getvalue()).decode()}


def _circuits_from_json(data: dict[str, str]) -> list[Any]:
    from qiskit import qpy

    return list(qpy.load(io.BytesIO(base64.b64decode(data["qpy"]))))
