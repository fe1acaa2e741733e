"""Every option of a run, declared once. Keywords, flags, profile keys and job records all follow from it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, fields, replace
from difflib import get_close_matches
from functools import partial
from inspect import Parameter, cleandoc, signature
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from qattn._util.checks import as_count, as_real
from qattn._util.messages import Mention, Message, either
from qattn._util.storage import Document
from qattn.options.routes import ESTIMATORS, SOFTMAXES, AmplitudeEstimation, Route, class_in

DEFAULT_SHOTS = 10_000
#: Counts stay exact in double precision, and their sum over all pairs fits 64 bits.
MAX_SHOTS = 10**12
#: The options that each decide the shots.
BUDGETS = ("shots", "precision", "attention_precision", "seconds", "total_shots")

Function = TypeVar("Function", bound=Callable[..., object])
#: Told the name of the running experiment, how many of its parts are done, and how many there are.
Progress: TypeAlias = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Declaration:
    """What is known of an option beside its name, type and default.

    Attributes:
        doc: What it does, as the template of a ``Message``.
        check: Is given a value and the option's name, and returns the value as it is kept.
        choices: The names that it may take, or a table of routes.
        kind: The type of its flag, if it has one.
        metavar: What stands for the flag's value in the help.
        profile: Whether a profile may set it.
        saved: Whether a plan and a job record hold it. The others belong to the process that gave them.
    """

    doc: str
    check: Callable[[Any, str], object] | None = None
    choices: Collection[str] = ()
    kind: type | None = None
    metavar: str | None = None
    profile: bool = False
    saved: bool = False

    def checked(self, value: object, name: str) -> object:
        """The value as it is kept. A route's name becomes the route."""
        if not self.choices:
            return value if self.check is None else self.check(value, name)
        choice = value.name if isinstance(value, Route) else value
        if not isinstance(choice, str) or choice not in self.choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, self.choices))}, but is {value!r}")
        if isinstance(value, Route) or not isinstance(self.choices, Mapping):
            return value
        route = class_in(self.choices, choice)
        return route and route()


def _option(default: object, doc: str, **facts: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(doc, **facts)})


#: An option that shapes the circuits or their shots.
_shaping = partial(_option, profile=True, saved=True)


def _positive(value: object, name: str, below: float = math.inf) -> float:
    if not 0 < (number := as_real(value, name)) < below:
        limit = f" and below {below:g}" * (below < math.inf)
        raise ValueError(
            Message(
                "{name} must be above 0{limit}, but is {value:g}",
                name=Mention(name),
                limit=limit,
                value=number,
            )
        )
    return number


def _not_negative(value: object, name: str) -> float:
    if (number := as_real(value, name)) < 0:
        raise ValueError(
            Message("{name} must be at least 0, but is {value:g}", name=Mention(name), value=number)
        )
    return number


def _true_or_false(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}")
    return bool(value)


def _cut(value: object, name: str) -> int | str | None:
    if isinstance(value, bool | np.bool_) and not value:
        return None
    try:
        return "auto" if isinstance(value, str) and value == "auto" else as_count(value, name, 2)
    except ValueError:
        raise ValueError(
            f'cut must be False, "auto" or a number of qubits from 2 up, but is {value!r}'
        ) from None


def _seed(value: object, name: str) -> object:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0
    if not (whole or isinstance(value, np.random.Generator)):
        raise ValueError(
            f"seed must be an integer of at least 0, a NumPy Generator or None, but is {value!r}"
        )
    return value


def _path(value: object, name: str) -> object:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, or None, but is {value!r:.80}")
    return value


_AN_ERROR: dict[str, Any] = {"check": partial(_positive, below=1), "kind": float, "metavar": "ERROR"}
_A_TIME: dict[str, Any] = {"check": _positive, "kind": float, "metavar": "S"}
_A_SWITCH: dict[str, Any] = {"check": _true_or_false, "kind": bool}


@dataclass(frozen=True, eq=False)
class Options:
    """Checked options. Make them with :meth:`of`."""

    backend: Any = _option(
        "aer",
        "A simulator (aer, the default, or numpy), a fake device such as fake_kingston or the noisier "
        "realistic_kingston, a real one such as ibm_kingston or least_busy, or a profile's name or path. "
        "In Python it may also be any BackendV2 or SamplerV2.",
        kind=str,
        metavar="NAME",
    )
    noise: float = _option(
        1.0,
        "Multiplies the error rates of a realistic device, such as realistic_kingston. The default is 1.",
        check=_not_negative,
        kind=float,
        metavar="FACTOR",
        profile=True,
        saved=True,
    )
    shots: int | None = _shaping(
        DEFAULT_SHOTS,
        "The shots of each pair, each norm and each row. The default is 10,000. {shots:None} gives the "
        "circuits' exact probabilities, on a simulator.",
        check=partial(as_count, least=1, most=MAX_SHOTS),
        kind=int,
        metavar="N|exact",
    )
    precision: float | None = _shaping(
        None, "In place of {shots}, the mean total-variation error wanted in the output rows.", **_AN_ERROR
    )
    attention_precision: float | None = _shaping(None, "The same for the attention rows.", **_AN_ERROR)
    seconds: float | None = _shaping(
        None, "In place of {shots}, the device time to spend, where it lowers the error most.", **_A_TIME
    )
    total_shots: int | None = _shaping(
        None,
        "In place of {shots}, the most executions in all, calibration included, spent where they lower the "
        "error most. It is the budget for a device that bills by the shot.",
        check=partial(as_count, least=1, most=MAX_SHOTS),
        kind=int,
        metavar="N",
    )
    seed: int | np.random.Generator | None = _option(
        None, "One seed gives one result on a simulator.", check=_seed, kind=int, metavar="N"
    )
    mask: Any = _option(None, '"causal", or (n, n) booleans that are True where a token may attend.')
    context: Any = _option(
        None, "Tokens like x, from which keys and values come. A mask or a bias is then (n, len(context))."
    )
    bias: Any = _option(None, "(n, n) numbers that are added to beta * scores, such as a bias by position.")
    normalize: bool = _option(False, "Scale rows of x that are counts or percentages.")
    labels: Sequence[str] | None = _option(None, "A name for each token. The default is a DataFrame's index.")
    projection: str | None = _shaping(
        None,
        "block (default) encodes the weights in the circuit. compiled loads queries and keys that the host "
        "worked out, and is the default on routes that need that.",
        choices=("block", "compiled"),
        kind=str,
    )
    tokens: str | None = _shaping(
        None,
        "pairwise binds one small circuit to each pair, and is the default on devices. superposed uses "
        "index registers, and is the default on aer and numpy.",
        choices=("pairwise", "superposed"),
        kind=str,
    )
    softmax: Route = _shaping(
        "compiled",
        "How scores become attention. The default is compiled. In Python it may also be a PostSelect, "
        "FeedForward or QSVT with settings.",
        choices=SOFTMAXES,
        kind=str,
    )
    values: str = _shaping(
        "channel",
        "How w_v is applied. The default is channel.",
        choices=("channel", "feedforward", "compiled"),
        kind=str,
    )
    estimator: AmplitudeEstimation | None = _shaping(
        None,
        "How scores are estimated. The default is sampling. In Python it may also be an AmplitudeEstimation.",
        choices=ESTIMATORS,
        kind=str,
    )
    cut: int | Literal["auto"] | None = _shaping(
        "auto",
        "The most qubits in any connected part of a circuit. {cut:False} keeps the paper's whole circuits. "
        "{cut:auto} (default) cuts only what a backend's stated error rates would swamp.",
        check=_cut,
        kind=int,
        metavar="N|auto|none",
    )
    mitigate: bool = _shaping(
        True, "Calibrate and correct on a noisy backend. It is on by default.", **_A_SWITCH
    )
    keep_counts: bool = _shaping(False, "Keep each circuit with its bindings and raw counts.", **_A_SWITCH)
    max_seconds: float | None = _shaping(
        None,
        "Refuse a run that is estimated to take more device time. At IBM it also caps the bill.",
        **_A_TIME,
    )
    executor: Executor | None = _option(
        None, "A concurrent.futures.Executor or Dask client that shares out the work of aer or numpy."
    )
    pass_manager: Any = _option(None, "A Qiskit PassManager that transpiles in place of qattn's own choice.")
    sampler_options: Any = _option(None, "Options of IBM's sampler.", kind=dict, profile=True)
    record: str | os.PathLike[str] | None = _option(
        None,
        "Where to keep the job record. A run on a real device always keeps one. The same call, made again "
        "with the same record, takes it up and pays for nothing twice.",
        check=_path,
        kind=str,
        metavar="FILE",
    )
    progress: Progress | None = _option(
        None, "Called with a circuit's name, the parts of it that are done, and their number."
    )
    training: bool = _option(
        False,
        "The call is a step of a training run. A real device then keeps its counts until the process ends "
        "normally, for a run that is killed to take up.",
        check=_true_or_false,
    )
    synthesis_error: float | None = _option(
        None,
        "Also count Clifford+T gates, with this much error in all the rotations of one circuit together.",
        kind=float,
        metavar="ERROR",
        profile=True,
    )

    @classmethod
    def of(cls, given: Mapping[str, object], *defaults: Mapping[str, object]) -> Options:
        """The options that a caller gave, over each of some defaults in turn.

        None leaves an option to its default, except as ``shots`` or ``backend``. Any way of setting the
        shots overrides all the others in the defaults.
        """
        for name in given.keys() - DECLARATIONS.keys():
            near = "".join(f"; did you mean {one!r}?" for one in get_close_matches(name, DECLARATIONS, 1))
            raise TypeError(f"{name!r} is not an option{near}")
        chosen: dict[str, Any] = {}
        for layer in (given, *defaults, {"softmax": "compiled", "shots": DEFAULT_SHOTS}):
            settled = {*chosen, *(BUDGETS if chosen.keys() & set(BUDGETS) else ())}
            for name, value in layer.items():
                if name not in settled and (value is not None or name in ("shots", "backend")):
                    chosen[name] = value if value is None else DECLARATIONS[name].checked(value, name)
        if len(budgets := [name for name in BUDGETS if chosen.get(name) is not None]) > 1:
            first, second, *_ = map(Mention, budgets)
            raise ValueError(
                Message(
                    "{first} and {second} cannot go together; give one of them", first=first, second=second
                )
            )
        return cls(**dict[str, Any](shots=None) | chosen)

    @property
    def exact(self) -> bool:
        """Whether probabilities stand in for shots."""
        return self.shots is None and not self.planned

    @property
    def planned(self) -> bool:
        """Whether the shots are worked out from a precision or from a budget."""
        return (self.precision or self.attention_precision or self.budget) is not None

    @property
    def budget(self) -> float | None:
        """The ``seconds`` or the ``total_shots`` that are to be spent."""
        return self.seconds or self.total_shots

    @property
    def dynamic(self) -> bool:
        """Whether the circuits branch on measurements."""
        return self.softmax.dynamic or self.values == "feedforward"

    def names(self) -> dict[str, str]:
        """The name of each choice that makes up the route."""
        chosen = {name: getattr(self, name) for name, one in DECLARATIONS.items() if one.choices}
        chosen["estimator"] = self.estimator or "sampling"
        return {name: getattr(one, "name", one) for name, one in chosen.items() if one is not None}

    def settled(self, *, superpose: bool = False, quantum_input: bool = False) -> Options:
        """The options that a plan holds: every choice is made, and the choices go together.

        Args:
            superpose: Whether ``tokens`` defaults to index registers, on routes that have them.
            quantum_input: Whether the tokens are circuits.
        """
        superpose = superpose and not isinstance(self.cut, int) and not quantum_input
        choices = {"projection": "block", "tokens": "superposed" if superpose else "pairwise"}
        given = self.names()
        compiling = [
            Mention(name, given[name]) for name in ("projection", "values") if given.get(name) == "compiled"
        ]
        for option, route in (("softmax", self.softmax), ("estimator", self.estimator)):
            for name, need in route.needs.items() if route else ():
                if name == "projection" and quantum_input:
                    if route and not route.takes_circuits:
                        compiling.insert(0, Mention(option, given[option]))
                    continue
                if given.get(name, need.choice) != need.choice:
                    raise ValueError(
                        Message(
                            "{route} {reason}, so it goes with {needed}. {unfit} goes with {others}",
                            route=Mention(option, given[option]),
                            reason=need.reason,
                            needed=Mention(name, need.choice),
                            unfit=Mention(name, given[name]),
                            others=_routes_that_take(option, name, given[name]),
                        )
                    )
                choices[name] = need.choice
        if quantum_input and compiling:
            raise ValueError(
                Message(
                    "{option} needs the tokens' amplitudes on the host, and tokens that are circuits are "
                    "never simulated there. They go with {projection:block}, {softmaxes}, {values:channel} "
                    "and {estimator:sampling}",
                    option=compiling[0],
                    softmaxes=_routes_that_take("softmax", "projection", "block"),
                )
            )
        own = Options(**{name: getattr(self, name) for name in SAVED})
        return replace(
            own, projection=self.projection or choices["projection"], tokens=self.tokens or choices["tokens"]
        )

    def to_dict(self) -> Document:
        """The saved options as JSON values. Those that earlier releases lack are left out if unused."""
        values = {name: getattr(self, name) for name in SAVED}
        if self.total_shots is None:
            del values["total_shots"]
        if self.noise == 1:
            del values["noise"]
        for name in ("softmax", "estimator"):
            values[name] = {"name": self.names()[name], **(asdict(values[name]) if values[name] else {})}
        return values

    @classmethod
    def from_dict(cls, data: Document) -> Options:
        """Undo :meth:`to_dict`. A record from before ``cut`` has whole circuits."""
        values = data | {"cut": data.get("cut") or False}
        for name, table in (("softmax", SOFTMAXES), ("estimator", ESTIMATORS)):
            settings = dict(data[name])
            route = class_in(table, settings.pop("name"))
            values[name] = route and route(**settings)
        return cls.of(values)


DECLARATIONS: dict[str, Declaration] = {one.name: one.metadata["declaration"] for one in fields(Options)}
SAVED = [name for name, one in DECLARATIONS.items() if one.saved]


def takes_options(without: Collection[str]) -> Callable[[Function], Function]:
    """Show the options in place of ``**options``, in a function's signature and in its docstring."""

    def decorate(function: Function) -> Function:
        taken, own = [one for one in fields(Options) if one.name not in without], signature(function)
        keywords = [Parameter(one.name, Parameter.KEYWORD_ONLY, default=one.default) for one in taken]
        *positional, _ = own.parameters.values()
        function.__signature__ = own.replace(parameters=[*positional, *keywords])  # type: ignore[attr-defined]
        lines = [f"{one.name}: {Message(DECLARATIONS[one.name].doc)}" for one in taken]
        function.__doc__ = cleandoc(function.__doc__ or "").replace("**options", "\n    ".join(lines))
        return function

    return decorate


def _routes_that_take(option: str, name: str, choice: str) -> str:
    """The softmaxes, or the estimators, that go with a choice of another option."""
    table = SOFTMAXES if option == "softmax" else ESTIMATORS
    needs = {line: getattr(class_in(table, line), "needs", {}).get(name) for line in table}
    fitting = [line for line, need in needs.items() if need is None or need.choice == choice]
    return either([Mention(option, line) for line in fitting])
