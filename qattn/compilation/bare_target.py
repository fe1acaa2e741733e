"""A Qiskit ``Target`` as a backend that circuits are compiled for, and that runs nothing."""

from __future__ import annotations

from typing import NoReturn

from qiskit.circuit import Gate
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from qattn._util.messages import Message

RUNS_NOTHING = Message(
    "a Target describes a machine and cannot run circuits, so only qattn.resources takes "
    "one. Give the machine's BackendV2 or sampler, or {backend:aer}"
)


class BareTarget(BackendV2):
    """The backend that has a target and nothing else."""

    def __init__(self, target: Target) -> None:
        super().__init__(name=" ".join((target.description or "").split()) or "the Target")
        if "measure" not in target:
            raise ValueError(f"{self.name} has no measure instruction, which every circuit needs; add one")
        gates = [gate for gate in target.operations if isinstance(gate, Gate)]
        if not any(gate.is_parameterized() for gate in gates):
            raise ValueError(
                f"{self.name} has no gate with a free angle, which the circuits need. "
                + Message("To count Clifford and T gates, give {synthesis_error} in place of such a target")
            )
        self._target = target

    @property
    def target(self) -> Target:
        return self._target

    @property
    def max_circuits(self) -> None:
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: object) -> NoReturn:
        raise TypeError(RUNS_NOTHING)
