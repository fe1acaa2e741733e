"""The layer format: a .npz file with a JSON description and the arrays that it names."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn._util import storage
from qattn._util.atomic import write_atomically
from qattn.circuits.ansatz import Ansatz
from qattn.model.layer import Attention, Layer, MultiHead, Stack


def describe(layer: Layer, keep: Callable[[NDArray[Any]], Any]) -> dict[str, Any]:
    """A layer as JSON values, with whatever ``keep`` returns in place of each array."""
    if isinstance(layer, MultiHead):
        return {
            "kind": "multihead",
            "combine": layer.combine,
            "heads": [describe(h, keep) for h in layer.heads],
        }
    if isinstance(layer, Stack):
        return {"kind": "stack", "layers": [describe(part, keep) for part in layer.layers]}
    assert isinstance(layer, Attention)
    weights = {
        name: {"ansatz": keep(w.values)} if isinstance(w, Ansatz) else {"matrix": keep(w)}
        for name, w in (("w_q", layer.w_q), ("w_k", layer.w_k), ("w_v", layer.w_v))
    }
    return {"kind": "attention", **weights, "beta": layer.beta, "eta": layer.eta}


def rebuild(node: dict[str, Any], fetch: Callable[[Any], NDArray[Any]]) -> Any:
    """The layer that :func:`describe` described, where ``fetch`` undoes ``keep``."""
    if node["kind"] == "multihead":
        return MultiHead([rebuild(head, fetch) for head in node["heads"]], node["combine"])
    if node["kind"] == "stack":
        return Stack([rebuild(part, fetch) for part in node["layers"]])
    if node["kind"] != "attention":
        raise ValueError(f"{node['kind']!r} is no kind of layer")
    w_v = fetch(node["w_v"]["matrix"])
    w_q, w_k = (
        Ansatz(fetch(w["ansatz"]), len(w_v)) if "ansatz" in w else fetch(w["matrix"])
        for w in (node["w_q"], node["w_k"])
    )
    return Attention(w_q, w_k, w_v, node["beta"], node["eta"])


def save(layer: Layer, path: str | os.PathLike[str]) -> None:
    """Write a layer atomically."""
    arrays: dict[str, Any] = {}

    def keep(array: NDArray[Any]) -> str:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return name

    header = json.dumps(storage.stamp("layer", {"layer": describe(layer, keep)}))
    buffer = io.BytesIO()
    np.savez(buffer, qattn=np.array(header), allow_pickle=False, **arrays)
    storage.check_size(buffer.tell(), "the layer")
    write_atomically(path, buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Layer:
    """Read a saved :class:`Attention`, :class:`MultiHead` or :class:`Stack`. Nothing is unpickled."""
    name, data = os.fspath(path), storage.read_bytes(path)
    if not data.startswith(b"PK"):
        raise ValueError(
            f"{name} is not a qattn layer file, which is a .npz written by a layer's save method"
        )
    arrays = storage.read_npz(data, name)
    header = arrays.get("qattn")
    if header is None or header.shape or header.dtype.kind != "U":
        raise ValueError(
            f"{name} is not a qattn layer file: it holds the arrays {list(arrays)!r:.80} and no description. "
            "Build a layer from them, and save that"
        )
    document = storage.parse_json(header.astype(header.dtype.newbyteorder("<")).tobytes(), "layer", name)
    try:
        layer: Layer = rebuild(document["layer"], arrays.__getitem__)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} is damaged: {'it lacks ' if isinstance(error, KeyError) else ''}{error}"
        ) from None
    return layer
