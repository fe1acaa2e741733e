"""From a call of a builder with many bindings of its angles to experiments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.angles import Angles
from qattn.experiments.experiment import Experiment
from qattn.stages.steps import Counts


class Call:
    """A builder and its arguments, not yet called.

    Arguments that are :class:`Angles` become the template's Parameters. An argument may also be another
    call, a list of arguments, or :class:`Each`. The function must be one that can be pickled.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


@dataclass(frozen=True)
class Each:
    """An argument that differs between bindings and is not angles, so that each needs its own circuit."""

    items: Sequence[Any]


@dataclass(frozen=True)
class _Slot:
    layout: Angles
    start: int


def _map(node: Any, leaf: Callable[[Any], Any], call: Callable[..., Any] = Call) -> Any:
    if isinstance(node, Call):
        return call(node.function, *(_map(argument, leaf, call) for argument in node.arguments))
    return [_map(item, leaf, call) for item in node] if isinstance(node, list) else leaf(node)


def _build(call: Call, binding: int, values: NDArray[Any]) -> Any:
    def fill(node: Any) -> Any:
        if isinstance(node, _Slot):
            return node.layout.with_values(values[node.start : node.start + node.layout.size])
        return node.items[binding] if isinstance(node, Each) else node

    return _map(call, fill, lambda function, *arguments: function(*arguments))


def sweep(
    name: str,
    call: Call,
    count: int,
    shots: Counts | None,
    *,
    probes: int = 0,
    mitigated: bool = False,
    postselect: str | None = None,
) -> list[Experiment]:
    """One experiment with ``count`` bindings, or one for each binding where the call holds :class:`Each`.

    Args:
        name: The experiments' name.
        call: Makes the circuit. Its angles hold one binding for all, or ``count + probes`` bindings.
        count: The number of bindings, probes aside.
        shots: The shots of each, or None for probabilities.
        probes: The number of bindings at the end that are probes.
        mitigated: Whether to calibrate the readout.
        postselect: As in :class:`Experiment`.
    """
    columns, separate = [np.zeros((count + probes, 0))], False

    def reserve(node: Any) -> Any:
        nonlocal separate
        separate |= isinstance(node, Each)
        if not isinstance(node, Angles):
            return node
        slot = _Slot(node.with_values(np.zeros(node.size)), sum(column.shape[1] for column in columns))
        columns.append(np.broadcast_to(node.values, (count + probes, node.size)))
        return slot

    slotted = _map(call, reserve)
    values = np.concatenate(columns, axis=1)
    groups = [slice(one, one + 1) for one in range(count)] if separate else [slice(0, count)]
    return [
        Experiment(
            name,
            partial(_build, slotted, group.start),
            values[group],
            None if shots is None else shots[group],
            probes=values[count:] if probes else None,
            calibration_shots=_typical(shots[group]) if mitigated and shots is not None else 0,
            calibrate_readout=mitigated,
            postselect=postselect,
        )
        for group in groups
    ]


def _typical(shots: Counts) -> int:
    """A count that some binding has, so that calibration needs no job of its own."""
    return int(np.sort(shots)[len(shots) * 3 // 4])
