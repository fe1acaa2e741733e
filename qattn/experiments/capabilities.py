"""What a backend can do, as far as a plan needs to know."""

from __future__ import annotations

from dataclasses import dataclass

from qattn._util.messages import Mention, Message


@dataclass(frozen=True)
class Capabilities:
    """The defaults describe a noiseless device.

    Attributes:
        name: The backend's name.
        noisy: Its outcomes carry noise, so mitigation applies.
        exact: It can give probabilities in place of shots.
        reset: It can measure and reset in the middle of a circuit.
        feedforward: It can branch on a measurement.
        qubits: Its number of qubits, or None where it states none.
        any_shots: Each binding, and each value of an index register, can have shots of its own at no cost.
            A device gives one shot count to a whole job.
        any_unitary: It applies any matrix as one gate, so weights need no synthesis.
        tile_qubits: The width that suits a circuit with index registers.
        memory_qubits: The most qubits, with the bits that it branches on, whose state it can hold.
        gate_error: About what one CX of a circuit adds to its chance of an error, with the one-qubit gates
            and the routing that come with it. It is None where the backend states no error rates.
    """

    name: str
    noisy: bool = False
    exact: bool = False
    reset: bool = True
    feedforward: bool = True
    qubits: int | None = None
    any_shots: bool = False
    any_unitary: bool = False
    tile_qubits: int = 12
    memory_qubits: int | None = None
    gate_error: float | None = None

    def check_memory(self, qubits: int, what: str, cure: Mention) -> None:
        """Raise ``ValueError`` if a simulator cannot hold the state of that many qubits."""
        if self.memory_qubits is not None and qubits > self.memory_qubits:
            raise ValueError(
                Message(
                    "simulating these {what} needs the memory of {qubits} qubits, and the limit is {limit}; "
                    "{cure} fits",
                    what=what,
                    qubits=qubits,
                    limit=self.memory_qubits,
                    cure=cure,
                )
            )


#: An imagined noiseless device on which every pair of qubits is coupled.
ALL_TO_ALL = Capabilities("all-to-all", exact=True)
