"""The options of a run: their defaults, and which of them go together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass
from difflib import get_close_matches
from typing import Any, Literal

import numpy as np

from qattn._util.checks import as_count, as_real
from qattn._util.storage import Document
from qattn.model.routes import QSVT, AmplitudeEstimation, FeedForward, PostSelect

DEFAULT_SHOTS = 10_000
#: Counts stay exact in double precision, and their sum over all pairs fits 64 bits.
MAX_SHOTS = 10**12

_SOFTMAX = {"compiled": None, "postselect": PostSelect, "feedforward": FeedForward, "qsvt": QSVT}
_ESTIMATOR = {"sampling": None, "amplitude": AmplitudeEstimation}
_BUDGETS = ("shots", "precision", "attention_precision", "seconds")


@dataclass(frozen=True)
class Options:
    """Options that were checked and filled in. None for ``softmax`` or ``estimator`` is the default route."""

    shots: int | None
    precision: float | None
    attention_precision: float | None
    projection: str
    tokens: str
    softmax: PostSelect | FeedForward | QSVT | None
    values: str
    estimator: AmplitudeEstimation | None
    mitigate: bool
    max_seconds: float | None
    keep_counts: bool = False
    #: The most qubits in a connected part, or None for whole circuits.
    cut: int | Literal["auto"] | None = None
    seconds: float | None = None

    @property
    def exact(self) -> bool:
        """Whether probabilities stand in for shots."""
        return self.shots is None and not self.planned

    @property
    def planned(self) -> bool:
        """Whether the shots are worked out from a precision or from a budget of device time."""
        return (self.precision or self.attention_precision or self.seconds) is not None

    @property
    def reloads(self) -> bool:
        """Whether measured scores go through the host to the rows."""
        return not isinstance(self.softmax, FeedForward | QSVT)

    @property
    def dynamic(self) -> bool:
        """Whether the circuits branch on measurements."""
        return isinstance(self.softmax, FeedForward) or self.values == "feedforward"

    def names(self) -> dict[str, str]:
        """The name of each choice that makes up the route."""
        return {
            "projection": self.projection,
            "tokens": self.tokens,
            "softmax": _name(self.softmax, _SOFTMAX),
            "values": self.values,
            "estimator": _name(self.estimator, _ESTIMATOR),
        }

    def to_dict(self) -> Document:
        """The options as JSON values."""
        return asdict(self) | {
            key: {"name": self.names()[key], **(asdict(value) if is_dataclass(value) else {})}
            for key, value in (("softmax", self.softmax), ("estimator", self.estimator))
        }

    @classmethod
    def from_dict(cls, data: Document) -> Options:
        """Undo :meth:`to_dict`."""
        resolve_options({name: data.get(name) for name in (*_BUDGETS, "max_seconds")})
        values = dict(data)
        for key, kinds in (("softmax", _SOFTMAX), ("estimator", _ESTIMATOR)):
            settings = dict(values[key])
            kind: Any = kinds[settings.pop("name")]
            values[key] = kind and kind(**settings)
        return cls(**values)


def _name(route: object, kinds: Mapping[str, Any]) -> str:
    return next(name for name, kind in kinds.items() if isinstance(route, kind or type(None)))


def _choice(value: object, name: str, choices: Mapping[str, Any] | tuple[str, ...]) -> Any:
    """A named choice, or its settings where it has any."""
    kinds = choices if isinstance(choices, Mapping) else {}
    if any(kind is not None and isinstance(value, kind) for kind in kinds.values()):
        return value
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
    return (kinds[value] and kinds[value]()) if kinds else value


def _positive(given: Mapping[str, object], name: str, below: float) -> float | None:
    if given.get(name) is None:
        return None
    value = as_real(given[name], name)
    if not 0 < value < below:
        raise ValueError(f"{name} must be above 0{f' and below {below:g}' * (below == 1)}, but is {value:g}")
    return value


def _flag(given: Mapping[str, object], name: str, default: bool) -> bool:
    value = given.get(name, default)
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}")
    return bool(value)


def _cut(value: object) -> int | Literal["auto"] | None:
    if isinstance(value, bool | np.bool_) and not value:
        return None
    if isinstance(value, str) and value == "auto":
        return "auto"
    try:
        return as_count(value, "cut", 2)
    except ValueError:
        raise ValueError(
            f'cut must be False, "auto" or a number of qubits from 2 up, but is {value!r}'
        ) from None


def with_defaults(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's options over a profile's. Any way of setting the shots overrides all the others."""
    own = {key: value for key, value in given.items() if value is not None or key == "shots"}
    overridden = _BUDGETS if any(key in own for key in _BUDGETS) else ()
    return {key: value for key, value in defaults.items() if key not in overridden} | own


def resolve_options(
    given: Mapping[str, Any], *, superpose: bool = False, quantum_input: bool = False
) -> Options:
    """Check the options and fill in those left out.

    Args:
        given: Options by name. ``shots=None`` asks for exact probabilities.
        superpose: Whether ``tokens`` defaults to index registers, on routes that have them.
        quantum_input: Whether the tokens are circuits.
    """
    known = [field.name for field in fields(Options)]
    for key in given.keys() - known:
        near = "".join(
            f"; did you mean {one!r}?" for one in get_close_matches(key, [*known, "backend", "seed"], 1)
        )
        raise TypeError(f"{key!r} is not an option{near}")
    precision, attention_precision = (
        _positive(given, "precision", 1),
        _positive(given, "attention_precision", 1),
    )
    budgets = [key for key in _BUDGETS if given.get(key) is not None]
    if len(budgets) > 1:
        raise ValueError(f"{' and '.join(budgets)} cannot go together; give one of them")
    shots = given.get("shots", None if budgets else DEFAULT_SHOTS)
    softmax = _choice(given.get("softmax", "compiled"), "softmax", _SOFTMAX)
    estimator = _choice(given.get("estimator", "sampling"), "estimator", _ESTIMATOR)
    oracle = None
    if isinstance(softmax, FeedForward | QSVT):
        oracle = f'softmax="{_name(softmax, _SOFTMAX)}"'
    elif estimator is not None:
        oracle = 'estimator="amplitude"'
    cut = _cut(given.get("cut", "auto"))
    superposed = (
        superpose and not isinstance(cut, int) and not quantum_input and not isinstance(softmax, FeedForward)
    )
    options = Options(
        shots=None if shots is None else as_count(shots, "shots", 1, MAX_SHOTS),
        precision=precision,
        attention_precision=attention_precision,
        projection=_choice(
            given.get("projection", "compiled" if oracle else "block"), "projection", ("block", "compiled")
        ),
        tokens=_choice(
            given.get("tokens", "superposed" if superposed else "pairwise"),
            "tokens",
            ("pairwise", "superposed"),
        ),
        softmax=softmax,
        values=_choice(given.get("values", "channel"), "values", ("channel", "feedforward", "compiled")),
        estimator=estimator,
        mitigate=_flag(given, "mitigate", True),
        keep_counts=_flag(given, "keep_counts", False),
        cut=cut,
        seconds=_positive(given, "seconds", np.inf),
        max_seconds=_positive(given, "max_seconds", np.inf),
    )
    _check_together(options, oracle, quantum_input)
    return options


def _check_together(options: Options, oracle: str | None, quantum_input: bool) -> None:
    if quantum_input and (oracle or "compiled" in (options.projection, options.values)):
        option = oracle or ("projection" if options.projection == "compiled" else "values") + '="compiled"'
        raise ValueError(
            f"{option} needs the tokens' amplitudes on the host, and tokens that are circuits are never "
            'simulated there. They go with projection="block", softmax="compiled" or "postselect", '
            'values="channel" or "feedforward", and estimator="sampling"'
        )
    if oracle and options.projection == "block":
        raise ValueError(
            f'{oracle} cannot divide by norms in the circuit, so it goes with projection="compiled". '
            'projection="block" goes with softmax="compiled" or "postselect" and estimator="sampling"'
        )
    if isinstance(options.softmax, FeedForward) and options.tokens == "superposed":
        raise ValueError(
            'softmax="feedforward" has no score circuits to superpose, so it goes with tokens="pairwise". '
            'tokens="superposed" goes with softmax="compiled", "postselect" or "qsvt"'
        )
    if isinstance(options.softmax, FeedForward) and options.estimator is not None:
        raise ValueError(
            'softmax="feedforward" takes its scores from its own test bits, so it goes with '
            'estimator="sampling". estimator="amplitude" goes with softmax="compiled", "postselect" or "qsvt"'
        )
