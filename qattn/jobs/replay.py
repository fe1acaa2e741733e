"""A pass manager's work, kept in a job record."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from qiskit.circuit import QuantumCircuit

from qattn._util.errors import DeviceError
from qattn._util.packing import pack_circuits, unpack_circuits
from qattn.compilation.compiler import Compiler
from qattn.compilation.fingerprint import circuit_fingerprint
from qattn.experiments.experiment import Experiment


def keep_transpiled(compiler: Compiler, experiments: Iterable[Experiment]) -> dict[str, str]:
    """What the compiler's pass manager makes of each template, for :class:`Replay`."""
    return {
        circuit_fingerprint(one.circuit): pack_circuits([compiler.compile(one).circuit])
        for one in experiments
    }


class Replay:
    """Stands in for a caller's pass manager, which a file cannot hold, by repeating what it returned."""

    def __init__(self, transpiled: Mapping[str, str]) -> None:
        self._transpiled = transpiled

    def run(self, template: QuantumCircuit) -> QuantumCircuit:
        """The transpiled template."""
        try:
            (circuit,) = unpack_circuits(self._transpiled[circuit_fingerprint(template)])
        except ImportError:  # The circuit needs a newer Qiskit.
            raise
        except Exception:  # QPY raises many kinds.
            raise DeviceError(
                f"This run has its own pass manager, and the record does not hold what that makes of the "
                f"{template.name} circuit. Carry on in Python: Job.load(path, pass_manager=...).result()."
            ) from None
        own = {parameter.name: parameter for parameter in template.parameters}
        return circuit.assign_parameters({parameter: own[parameter.name] for parameter in circuit.parameters})
