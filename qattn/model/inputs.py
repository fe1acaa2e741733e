"""Checks on tokens, value matrices, masks and labels. Nothing here changes its argument."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import CircuitInstruction, Operation, QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_matrix, refuse_entries
from qattn._util.messages import Message
from qattn.circuits.standard_gates import gates_only, given_circuits

#: Tokens: rows of probabilities, or circuits that prepare them.
Tokens: TypeAlias = Floats | tuple[QuantumCircuit, ...]

# People round, so a sum within this of 1 is rescaled.
_SUM_SLACK = 0.02 + 1e-9
# A negative entry within this share of its vector's sum is round-off.
_ROUND_OFF = 1e-6
# A projection that leaves less than this of a token gives a direction made of round-off.
_VANISHING = 1e-12
_SIGNED = (
    "probabilities cannot be negative; for signed data such as embeddings, use "
    "qattn.scaled_dot_product_attention(q, k, v) or the command `qattn attend`"
)


def _on_simplex(vectors: Floats) -> Floats:
    """Rows scaled to sum to 1. Those within round-off keep their bits, so saving changes nothing."""
    vectors = vectors.clip(0)
    sums = vectors.sum(axis=1, keepdims=True)
    return vectors / np.where(np.abs(sums - 1) < 1e-14, 1, sums)


def as_distributions(data: Any, name: str, normalize: bool) -> Floats:
    """Rows that are probability vectors."""
    x = as_matrix(data, name)
    if normalize and x.max() > 1e300:
        x /= np.abs(x).max(axis=1, keepdims=True).clip(1)
    with np.errstate(over="ignore"):
        sums = x.clip(0).sum(axis=1)
    negative = x < -_ROUND_OFF * np.minimum(sums, 1e300)[:, None]
    refuse_entries(x, negative, name, _SIGNED)
    if not sums.all():
        raise ValueError(f"row {np.argmin(sums)} of {name} is all zeros; drop it or give it some weight")
    off = np.abs(sums - 1) > _SUM_SLACK
    if off.any() and not normalize:
        row = int(np.argmax(off))
        raise ValueError(
            f"row {row} of {name} sums to {sums[row]:g}, not 1; "
            + Message("pass {normalize:True} for counts or percentages")
        )
    return _on_simplex(x)


def as_value_matrix(data: Any, d: int) -> Floats:
    """A ``(d, d)`` matrix whose columns are probability vectors."""
    w_v = as_matrix(data, "w_v")
    if w_v.shape != (d, d):
        raise ValueError(f"w_v must have shape {(d, d)} to match the {d} columns of w_q, but has {w_v.shape}")
    refuse_entries(w_v, w_v < -_ROUND_OFF, "w_v", "its columns are probabilities, which cannot be negative")
    with np.errstate(over="ignore"):
        columns, rows = w_v.sum(axis=0), w_v.sum(axis=1)
    off = np.abs(columns - 1) > _SUM_SLACK
    if off.any():
        cure = "divide each column by its sum"
        if (np.abs(rows - 1) <= _SUM_SLACK).all():
            cure = "its rows do, so it looks transposed: pass w_v.T, with its rows and columns swapped"
        raise ValueError(f"column {np.argmax(off)} of w_v sums to {columns[np.argmax(off)]:g}, not 1; {cure}")
    return np.ascontiguousarray(_on_simplex(w_v.T).T)


def as_tokens(x: Any, d: int, normalize: bool) -> Tokens:
    """Tokens of ``d`` features: probability rows, or unitary circuits."""
    if isinstance(x, QuantumCircuit | Operation):
        raise ValueError("x is one circuit; pass a list with a circuit for each token")
    x = list(x) if isinstance(x, Iterator) else x
    _refuse_lookalikes(x)
    if (circuits := given_circuits(x)) is not None:
        return tuple(_as_preparation(token, number, d) for number, token in enumerate(circuits))
    tokens = as_matrix(x, "x")
    if tokens.shape[1] != d:
        cure = "; it looks transposed, since tokens are rows" if len(tokens) == d else ""
        raise ValueError(f"x has {tokens.shape[1]} features in a row, but the layer takes {d}{cure}")
    return as_distributions(tokens, "x", normalize)


def _as_preparation(token: Any, number: int, d: int) -> QuantumCircuit:
    if not isinstance(token, QuantumCircuit):
        raise ValueError(f"token {number} is not a circuit, but others are; give all tokens in one way")
    plain = gates_only(token, f"token {number}", from_zero=True)
    if 2**plain.num_qubits != d:
        raise ValueError(
            f"token {number} has {plain.num_qubits} qubits, which hold {2**plain.num_qubits} features, "
            f"but the layer takes {d}"
        )
    if plain.parameters:
        raise ValueError(
            f"token {number} has the unbound parameter {plain.parameters[0].name}; bind it first"
        )
    plain.name = f"token_{number}"
    return plain


def _refuse_lookalikes(x: Any) -> None:
    """Refuse what stands for states or circuits, but would be read as a table."""
    if isinstance(x, Mapping):
        raise ValueError("x is a dictionary; pass list(x.values()), and labels=list(x)")
    if isinstance(x, list | tuple) and any(isinstance(one, Statevector | DensityMatrix) for one in x):
        raise ValueError(
            "x holds quantum states, whose amplitudes are not probabilities; pass state.probabilities() "
            "for each, or StatePreparation(state) to keep its phases"
        )
    if isinstance(x, np.ndarray) and x.size and isinstance(x.flat[0], CircuitInstruction):
        raise ValueError("NumPy has split the circuits in x into their instructions; pass them as a list")


def as_mask(mask: Any, rows: int, columns: int) -> Flags:
    """Booleans that are True where a query may attend to a key."""
    if mask is None:
        return np.ones((rows, columns), dtype=bool)
    if isinstance(mask, str):
        if mask != "causal":
            raise ValueError(f'mask must be None, "causal" or a matrix of booleans, but is {mask!r}')
        return np.tri(rows, columns, dtype=bool)
    array = as_matrix(mask, "mask")
    if array.shape != (rows, columns):
        raise ValueError(f"mask must have shape {(rows, columns)}, but has {array.shape}")
    refuse_entries(
        array, (array != 0) & (array != 1), "mask", "use True where a token may attend, and False elsewhere"
    )
    if not array.any(axis=1).all():
        row = np.argmin(array.any(axis=1))
        raise ValueError(
            f"row {row} of mask allows nothing; set at least one entry to True, which means may attend"
        )
    return array.astype(bool)


def as_labels(labels: Any, x: Any, count: int) -> tuple[str, ...] | None:
    """A name for each token: those given, or else the index of a DataFrame that has its own."""
    if (
        labels is None
        and hasattr(x, "columns")
        and list(getattr(x, "index", range(count))) != list(range(count))
    ):
        labels = x.index
    if labels is None:
        return None
    names = () if isinstance(labels, str) or not np.iterable(labels) else tuple(map(str, labels))
    if len(names) != count:
        raise ValueError(f"labels must be a list of {count} names, one for each token, but is {labels!r:.80}")
    return names


def unit_scale(w: Array) -> Array:
    """``w`` scaled by a power of two to entries near 1, which changes no score and cannot overflow."""
    exponent = -np.frexp(np.maximum(np.abs(w.real), np.abs(w.imag)).max())[1]
    return np.ldexp(w.real, exponent) + (1j * np.ldexp(w.imag, exponent) if np.iscomplexobj(w) else 0)


def project(w: Array, amplitudes: Array, name: str) -> Array:
    """Unit rows along ``w @ amplitudes[..., i, :]``."""
    w = unit_scale(w)
    rows = amplitudes @ w.T
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    if (norms <= _VANISHING).any():
        raise ValueError(
            f"{name} sends the token in {first_row(norms[..., 0] <= _VANISHING)} to zero, so it has no "
            f"direction to compare; change {name} or drop that token"
        )
    return rows / norms


def first_row(wrong: Flags) -> str:
    """The first row that is ``wrong``, in words. A leading axis counts sequences."""
    sequence, row = np.argwhere(np.atleast_2d(wrong))[0]
    return f"row {row}" + (f" of sequence {sequence}" if len(np.atleast_2d(wrong)) > 1 else "")
