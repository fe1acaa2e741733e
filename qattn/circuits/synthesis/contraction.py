"""The cheapest steps that measure a contraction, chosen by its rank and symmetry.

With ``matrix = U S V†`` the data is turned by ``U†`` or ``V†``, as the test qubit says, and the ancilla
then stays in 0 with probability ``S``. Every form here has that effect on the ancilla and on the X basis
of the test qubit, so all have the same mean and variance. The qubits are the data, the test qubit if
there is one, and the ancilla. Where the matrix is smaller than the register, the data must have no
amplitude beyond it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qattn._util.arrays import Array, Floats
from qattn.circuits.synthesis.flag import flag_steps, sign_steps
from qattn.circuits.synthesis.magic import ENTER, turned_pair_steps
from qattn.circuits.synthesis.orthogonal import isometry_steps, narrowed, rotation_steps, ry_angles
from qattn.circuits.synthesis.planes import split_isometry
from qattn.circuits.synthesis.steps import NEGLIGIBLE, Step, cx_count, inverse, snapped, trimmed
from qattn.circuits.synthesis.unitary import unitary_pair_steps, unitary_steps
from qattn.circuits.tree import pad, width

# A reflection merged into a load makes each of its last angles a sum of them all. Past this size such
# expressions bind slowly, and the gates that they save are a few in a hundred.
_MOST_REFLECTED_FEATURES = 16


class Decomposition(NamedTuple):
    """Steps, and the gates before them that are left for the last level of a load to absorb.

    Attributes:
        steps: The gates of the decomposition itself.
        turns: The angle of an Ry on qubit 0, for each value of the other data qubits and the test qubit.
        reflected: Whether, even before that, the last amplitude changes sign when the test qubit reads 1.
    """

    steps: Sequence[Step]
    turns: Sequence[float] = ()
    reflected: bool = False

    @property
    def starts_magic(self) -> bool:
        """Whether the steps begin by entering the magic basis, which spares a load its last CX."""
        return tuple(self.steps[: len(ENTER)]) == ENTER

    def then(self, steps: Sequence[Step]) -> Decomposition:
        """The decomposition with more steps at its end."""
        return self._replace(steps=[*self.steps, *steps])


def cheapest_decomposition(matrix: Array, *, test: bool, fused: bool) -> Decomposition:
    """The decomposition with the fewest CX gates. Recent ones are kept, as tuples that nobody can change.

    Args:
        matrix: A square contraction, which is positive semidefinite if there is no test qubit.
        test: Whether there is a test qubit.
        fused: Whether gates may be left to the load.
    """
    matrix = matrix.astype(complex) if np.any(matrix.imag) else matrix.real.astype(float)
    # Only a small matrix, or one of rank 2, has gates to leave. Others are synthesised once for both uses.
    leaves_gates = fused and (
        len(matrix) <= _MOST_REFLECTED_FEATURES or np.linalg.matrix_rank(matrix, tol=1e-10) <= 2
    )
    ways = _cached_ways(matrix.tobytes(), matrix.dtype.char, len(matrix), test, bool(leaves_gates))
    return min(ways, key=lambda way: cx_count(way.steps) - (fused and way.starts_magic))


@lru_cache(maxsize=32)
def _cached_ways(content: bytes, kind: str, size: int, test: bool, fused: bool) -> tuple[Decomposition, ...]:
    matrix = np.frombuffer(content, kind).reshape(size, size)
    b = width(size)
    ways = [_complex_way(matrix, test)] if np.iscomplexobj(matrix) else _real_ways(matrix, test, fused)
    return tuple(
        Decomposition(tuple(trimmed(steps, range(b, b + 1 + test))), tuple(turns), reflected)
        for steps, turns, reflected in ways
    )


def _complex_way(matrix: Array, test: bool) -> Decomposition:
    b = width(len(matrix))
    u, s, vh = np.linalg.svd(pad(matrix, 2**b, 2**b))
    steps, _ = unitary_pair_steps(u.conj().T, vh) if test else unitary_steps(vh)
    return Decomposition([*steps, *_flag(snapped(s), b, test)])


def _real_ways(matrix: Floats, test: bool, fused: bool) -> Iterator[Decomposition]:
    """Each form that suits the matrix, the simplest first."""
    b = width(len(matrix))
    if not test or np.abs(matrix - matrix.T).max() < NEGLIGIBLE:
        values, basis = np.linalg.eigh(matrix)
        values = snapped(values if test else values.clip(0))
        if np.abs(matrix - np.diag(np.diag(matrix))).max() < NEGLIGIBLE:
            yield Decomposition(_flag(snapped(np.diag(matrix).clip(-test)), b, test))
        order = np.argsort(-np.abs(values), kind="stable")
        yield from _factored_ways(basis[None, :, order], values[order], b, test, fused)
        if values.min() >= 0:
            return
    u, s, vh = np.linalg.svd(matrix)
    yield from _factored_ways(np.array([u, vh.T]), snapped(s), b, test, fused)


def _factored_ways(bases: Floats, values: Floats, b: int, test: bool, fused: bool) -> Iterator[Decomposition]:
    """Ways to apply ``bases[0] * values @ bases[-1].T``. A single basis needs no control."""
    size, controls = 2**b, [b][: len(bases) - 1]
    bases = np.array([block_diag(basis, np.eye(size - len(basis))) for basis in bases])
    count = 2 ** max(int(np.count_nonzero(values)) - 1, 0).bit_length()
    if count < size:
        flag = _flag(pad(values, size), b, test)
        yield _gather(bases[:, :, :count], controls, fused).then(flag)
        if controls and 2 * count < size:
            yield Decomposition([*_gather_span(bases[:, :, :count], b), *flag])
    if 4 * count <= size:
        return
    bases[:, :, -1] *= np.sign(np.linalg.det(bases[0]))
    if np.linalg.det(bases[-1]) > 0 or np.count_nonzero(values) < size:
        bases[-1, :, -1] *= np.sign(np.linalg.det(bases[-1]))
        yield _gather(bases, controls, fused).then(_flag(values, b, test))
        return
    # The two bases differ by a reflection, which no rotation makes. It can act on the input or the output.
    reflected = bases.copy()
    reflected[1, -1] *= -1
    if fused and size <= _MOST_REFLECTED_FEATURES:
        yield _gather(reflected, controls, fused).then(_flag(values, b, test))._replace(reflected=True)
        return
    if values.min() == 1:
        signs = np.append(np.ones(size - 1), -1)
        yield Decomposition(_flag(signs, b, test)).then(_gather(reflected, controls, False).steps)
    bases[1, :, 0] *= -1
    yield _gather(bases, controls, fused).then(_flag(values, b, test)).then(sign_steps(b, range(b)))


def _gather(columns: Floats, controls: list[int], fused: bool) -> Decomposition:
    """Take ``columns[c, :, j]`` to ``|j>`` when the controls read ``c``."""
    size, count = columns.shape[1:]
    if fused and count <= 2:
        steps, rest, _ = narrowed(columns, controls, 2)
        return Decomposition(inverse(steps), (-ry_angles(rest)).tolist())
    if count < size:
        return Decomposition(inverse(isometry_steps(columns, controls)))
    if fused and size == 4 and controls:
        turns, steps = turned_pair_steps(columns.swapaxes(-1, -2), controls[0])
        return Decomposition(steps, turns.tolist())
    return Decomposition(rotation_steps(columns.swapaxes(-1, -2), controls))


def _gather_span(columns: Floats, control: int) -> list[Step]:
    """As :func:`_gather`, by first moving what both branches span to the lowest qubits, without a control."""
    span = np.linalg.qr(np.hstack(list(columns)))[0]
    # Any basis of the span will do, so the isometry goes without its first rotation.
    steps, rest, controls = narrowed(span[None], [], span.shape[1], any_basis=True)
    inside = split_isometry(span)[0] @ span.T @ columns
    bases = np.concatenate([inside, np.linalg.qr(inside, mode="complete")[0][..., inside.shape[-1] :]], -1)
    bases[:, :, -1] *= np.sign(np.linalg.det(bases))[:, None]
    return [
        *inverse(steps + rotation_steps(rest, controls)),
        *rotation_steps(bases.swapaxes(-1, -2), [control]),
    ]


def _flag(values: Floats, b: int, test: bool) -> list[Step]:
    """Keep the ancilla in 0 with probability ``|values[k]|``, and put the sign between the two branches."""
    roots = np.sqrt(np.abs(values))
    if values.min() >= 0:
        return flag_steps(roots, b + test, range(b))
    return flag_steps(np.stack([roots, np.sign(values) * roots], axis=1).ravel(), b + 1, [b, *range(b)])
