"""The sampler options that an experiment runs with."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from qattn._util.storage import Document
from qattn._util.versions import require
from qattn.compilation.circuit_analysis import is_static

#: IBM's client, and the earliest release whose sampler qattn is tested with.
CLIENT = "qiskit-ibm-runtime", "0.52.1"
#: IBM allows eight tags on a job, and qattn uses two.
_SPARE_TAGS = 6
#: The most twirled circuits for a binding in a backend's own ``run``, unless the caller chooses.
RANDOMIZATIONS = 8


#: qattn's decoupling. Without the skip, every idle qubit of the device would be pulsed.
_DECOUPLING = {"enable": True, "sequence_type": "XpXm", "skip_reset_qubits": True}
#: The options that qattn can carry out itself, on a backend that IBM's sampler does not serve.
_LOCAL_OPTIONS = {
    "dynamical_decoupling": ("enable", "sequence_type", "skip_reset_qubits"),
    "twirling": ("enable_gates", "num_randomizations", "shots_per_randomization"),
}
#: The phase of the axis of each pi pulse, in each of the sampler's decoupling sequences.
_SEQUENCES = {"XX": (0.0, 0.0), "XpXm": (0.0, math.pi), "XY4": (0.0, math.pi / 2, math.pi, -math.pi / 2)}


@dataclass(frozen=True)
class Suppression:
    """What a job's sampler options do to its circuits, for the backends that IBM's sampler does not serve.

    Attributes:
        decoupling: The phase of each pulse that fills a wait. Empty means no decoupling.
        skip_reset_qubits: Whether a wait at the start or after a reset is left alone.
        twirl_gates: Whether two-qubit gates are twirled.
    """

    decoupling: tuple[float, ...] = ()
    skip_reset_qubits: bool = False
    twirl_gates: bool = False

    @classmethod
    def of(cls, options: Document) -> Suppression:
        """Read sampler options, with the sampler's defaults."""
        decoupling, twirling = options.get("dynamical_decoupling", {}), options.get("twirling", {})
        return cls(
            _SEQUENCES[decoupling.get("sequence_type", "XX")] if decoupling.get("enable") else (),
            bool(decoupling.get("skip_reset_qubits")),
            bool(twirling.get("enable_gates")),
        )


def checked_options(options: object) -> Document:
    """A caller's sampler options as plain data, with only what the caller chose."""
    if options is None or options == {}:
        return {}
    require(*CLIENT, "sampler_options")
    from pydantic import ValidationError
    from qiskit_ibm_runtime import SamplerOptions

    if isinstance(options, SamplerOptions):
        options = _chosen(options)
    if not isinstance(options, Mapping):
        raise TypeError(f"sampler_options must be a dict or a SamplerOptions, not {options!r:.80}.")
    try:
        model = SamplerOptions.model_validate(dict(options))
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        raise ValueError(
            f"sampler_options are not valid for qiskit_ibm_runtime.SamplerV2: {faults}."
        ) from None
    chosen = _chosen(model)
    if "default_shots" in chosen:
        raise ValueError("sampler_options cannot set default_shots. Give shots= instead.")
    if "simulator" in chosen:
        raise ValueError("sampler_options cannot set simulator options on a real device. Leave them out.")
    if model.execution.meas_type != "classified":
        raise ValueError(f"qattn needs bits, so meas_type cannot be {model.execution.meas_type!r}.")
    if len(model.environment.job_tags) > _SPARE_TAGS:
        raise ValueError(
            f"sampler_options may add {_SPARE_TAGS} job_tags, not {len(model.environment.job_tags)}."
        )
    # The client reads a cap in two places, and deprecates the one in the environment.
    caps = (
        chosen.pop("max_execution_time", None),
        chosen.get("environment", {}).pop("max_execution_time", None),
    )
    if cap := caps[0] or caps[1]:
        chosen["max_execution_time"] = cap
    if chosen.get("environment") == {}:
        del chosen["environment"]
    try:
        return dict(json.loads(json.dumps(chosen, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sampler_options must be plain data, so that a record can keep them: {error}."
        ) from None


def options_of(sampler: BaseSamplerV2) -> Document:
    """What was chosen on one of IBM's samplers, less what does not apply to pubs with shots on a device."""

    def given(options: Document) -> Document:
        """The deprecated sampler marks what was not chosen as ``Unset`` or None."""
        plain = {name: given(value) if isinstance(value, dict) else value for name, value in options.items()}
        return {name: value for name, value in plain.items() if repr(value) not in ("Unset", "None", "{}")}

    options: Any = sampler.options
    chosen = given(asdict(options)) if is_dataclass(type(options)) else _chosen(options)
    return {name: chosen[name] for name in chosen if name not in ("default_shots", "simulator", "_VERSION")}


def local_options(options: object, backend: str) -> Document:
    """As :func:`checked_options`, for a backend on which qattn applies them itself."""
    chosen = checked_options(options)
    for group, values in chosen.items():
        for name, value in values.items() if isinstance(values, dict) else [("", values)]:
            if name not in _LOCAL_OPTIONS.get(group, ()) and (name, value) != ("enable_measure", False):
                known = ", ".join(f"{key}.{one}" for key, names in _LOCAL_OPTIONS.items() for one in names)
                raise ValueError(
                    f"sampler_options set {f'{group}.{name}'.strip('.')}, which only IBM's runtime knows, "
                    f"and that does not run {backend!r}. Leave it out. Here qattn applies {known}."
                )
    return chosen


def options_for(circuits: Sequence[QuantumCircuit], mitigate: bool, own: Document) -> Document:
    """The options for all the circuits of one experiment, so that calibration sees what it corrects.

    Measurements are not twirled: readout is calibrated directly, and a few random flips would make its
    error differ between the calibration and the circuits.
    """
    branches = any(circuit.has_control_flow_op() for circuit in circuits)
    options: Document = {}
    # A Pauli does not pass through a fractional gate, so such a gate cannot be twirled.
    if mitigate and all(is_static(circuit) and "rzz" not in circuit.count_ops() for circuit in circuits):
        options["twirling"] = {"enable_gates": True}
    twirled = (options.get("twirling", {}) | own.get("twirling", {})).get("enable_gates")
    # A twirled circuit has no long waits, and there the pulses cost more than they save.
    if (mitigate and not branches and not twirled) or own.get("dynamical_decoupling", {}).get("enable"):
        options["dynamical_decoupling"] = dict(_DECOUPLING)
    for key, value in own.items():
        options[key] = options[key] | value if key in options else value
    if branches and (is_twirled(options) or options.get("dynamical_decoupling", {}).get("enable")):
        raise ValueError(
            "sampler_options turn on twirling or dynamical decoupling, which IBM's sampler cannot apply to "
            "circuits with feed-forward. Leave them out, and qattn applies them where they can be."
        )
    return options


def for_shots(options: Document, shots: int) -> tuple[Document, int]:
    """The options for a job that wants ``shots``, and the shots that it will take.

    Twirling gives each randomization the same number of shots. The sampler's own choice rounds up to a
    multiple of 64, so qattn looks for one that divides the shots.
    """
    if not is_twirled(options):
        return options, shots
    twirling = options["twirling"]
    draws, each = twirling.get("num_randomizations", "auto"), twirling.get("shots_per_randomization", "auto")
    if draws == each == "auto":
        most = min(32, math.ceil(shots / 64))
        draws = next((count for count in range(most, most // 2, -1) if shots % count == 0), most)
    elif draws == "auto":
        draws = math.ceil(shots / each)
    if each == "auto":
        each = math.ceil(shots / draws)
    if draws * each < shots:
        raise ValueError(
            f"sampler_options ask for {draws} randomizations of {each} shots, and a circuit needs "
            f"{shots} shots. Set only one of num_randomizations and shots_per_randomization."
        )
    twirling = twirling | {"num_randomizations": draws, "shots_per_randomization": each}
    return options | {"twirling": twirling}, draws * each


def twirl_count(randomizations: int, copies: int, pooled: bool) -> int:
    """The twirled circuits for one row. Copies that pool their counts share the twirls out among them."""
    return -(-randomizations // copies) if pooled else randomizations


def is_twirled(options: Document) -> bool:
    """Whether the options twirl gates or measurements."""
    twirling = options.get("twirling", {})
    return bool(twirling.get("enable_gates") or twirling.get("enable_measure"))


def _chosen(model: Any) -> Document:
    """The fields that were set. Pydantic's own ``exclude_unset`` misses those set on a nested default."""
    chosen = {}
    for name, value in model:
        if hasattr(value, "model_fields_set"):
            if nested := _chosen(value):
                chosen[name] = nested
        elif name in model.model_fields_set or value != type(model).model_fields[name].get_default():
            chosen[name] = value
    return chosen
