"""What all the rounds of a plan share: the options, the backend's capabilities, and the seed."""

from __future__ import annotations

from dataclasses import asdict, dataclass

import numpy as np

from qattn._util.messages import Mention, Message
from qattn._util.storage import Document
from qattn.compilation.compiler import Compiler
from qattn.experiments.capabilities import Capabilities
from qattn.options.options import Options


@dataclass(frozen=True)
class Settings:
    """Checked options on a backend. They hold no connection and no account.

    Attributes:
        options: The route and the budget.
        capabilities: What the backend can do.
        entropy: The number that all random numbers come from.
        compiler: Transpiles for the backend. It is None where circuits run as they are built.
        sampler_options: As in ``workload``, since they shape a round's jobs.
        quantum_input: The tokens are states that the host does not know.
        forecast: The plan is only being looked ahead in, so it gives no warnings.
    """

    options: Options
    capabilities: Capabilities
    entropy: int
    compiler: Compiler | None = None
    sampler_options: Document | None = None
    quantum_input: bool = False
    forecast: bool = False

    def __post_init__(self) -> None:
        options, name = self.options, self.capabilities.name
        if options.exact and not self.capabilities.exact:
            raise ValueError(
                Message(
                    "{shots:None} asks for exact probabilities, which {name} cannot give; "
                    "give a number of shots, or use {backend:aer}",
                    name=name,
                )
            )
        if options.dynamic and not (self.capabilities.feedforward and self.capabilities.reset):
            option = "softmax" if options.softmax.dynamic else "values"
            raise ValueError(
                Message(
                    "{name} has no feed-forward, which {option} needs; "
                    "{softmax:compiled} with {values:channel} works there",
                    name=name,
                    option=Mention(option, options.names()[option]),
                )
            )

    @property
    def mitigated(self) -> bool:
        """Whether to calibrate and correct."""
        return self.options.mitigate and self.capabilities.noisy

    @property
    def unknown_backend(self) -> bool:
        """Whether the counts come from something other than a stock simulator, and so may be junk."""
        return not self.capabilities.exact or not (self.compiler is None or self.compiler.known)

    @property
    def pooled(self) -> bool:
        """Whether the copies of a whole circuit pool their counts, as those of a cut one always do.

        They then share one calibration, and uneven shots fit in one job.
        """
        return self.mitigated or self.options.budget is not None

    @property
    def route(self) -> Document:
        """What will run, as plain values."""
        return {
            "backend": self.capabilities.name,
            **self.options.names(),
            "mitigated": self.mitigated,
            "cut": False,
            **({} if self.options.noise == 1 else {"noise": self.options.noise}),
        }

    def require_compiler(self) -> Compiler:
        """The compiler, where device time is to be estimated."""
        if self.compiler is None:
            raise ValueError(
                Message("{seconds}")
                + f" is a budget of device time, and {self.capabilities.name} is no device; "
                "give shots or a precision, or use a fake or realistic device"
            )
        return self.compiler

    def probe_rng(self, number: int) -> np.random.Generator:
        """What the round of that number chooses its probes with."""
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(0, number)))

    def shot_seed(self, number: int) -> np.random.SeedSequence:
        """What a simulator draws that round's shots from."""
        return np.random.SeedSequence(self.entropy, spawn_key=(1, number))

    def error_bar_rng(self, number: int) -> np.random.Generator:
        """What that round's counts are resampled with."""
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(2, number)))

    def to_dict(self) -> Document:
        """The settings as JSON values, without the compiler."""
        return {
            "options": self.options.to_dict(),
            "capabilities": asdict(self.capabilities),
            "entropy": str(self.entropy),
        }

    @classmethod
    def from_dict(cls, data: Document) -> Settings:
        """Undo :meth:`to_dict`."""
        return cls(
            Options.from_dict(data["options"]), Capabilities(**data["capabilities"]), int(data["entropy"])
        )
