"""From an experiment's template to the circuit that a backend is sent."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

from qiskit.circuit import ClassicalRegister, ParameterVector, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TranspilerError
from qiskit.transpiler.passes import ApplyLayout, EnlargeWithAncilla, FullAncillaAllocation, SetLayout

from qattn.compilation import candidates
from qattn.compilation.circuit_analysis import (
    compact,
    is_static,
    measure_last,
    restrict,
    reuse_qubits,
    split_final_measurements,
    used_qubits,
)
from qattn.compilation.conformance import check_circuit, check_template, is_sound
from qattn.compilation.costs import circuit_loss, depth, keep_duration, two_qubit_gates, usage
from qattn.compilation.fingerprint import Cache, circuit_fingerprint, target_fingerprint
from qattn.compilation.fixed_gates import StandIns
from qattn.compilation.placement import MAX_PACKED_QUBITS, Chip, Place, Placer
from qattn.compilation.schedule import executions
from qattn.compilation.states import wires
from qattn.compilation.states.placer import SharedPlacer, Wiring, WorkingChip, place_together
from qattn.compilation.targets import (
    between_executions,
    check_gates,
    compile_target,
    has_errors,
    is_device,
    is_fake,
    is_noisy,
    is_stock_aer,
    is_stock_fake,
    most_shots,
    runs_on_aer,
)
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import register_widths
from qattn.experiments.state_templates import StateTemplate
from qattn.experiments.template import Template

#: The most classical bits in one copy, since an outcome is a signed 64-bit integer.
MAX_CLBITS = 63


@dataclass(frozen=True, eq=False)
class Compiled:
    """A template that is ready to send. It may be shared, so copy a circuit before changing it.

    Attributes:
        circuit: All copies, transpiled. With ``a`` angles and ``w`` classical bits in the template, the
            Parameter of index ``c * a + k`` is angle ``k`` of copy ``c``, whose bits start at ``c * w``.
            The copies of a pooled experiment share their Parameters.
        single: One copy alone.
        layout: The physical qubits of each copy.
        errors: For each copy, the estimated chance that a gate or measurement fails in one execution.
        duration: The seconds of one execution, as far as the target states them.
        fingerprint: A hash of the circuit before transpilation.
        gates: What it was compiled to.
    """

    circuit: QuantumCircuit
    single: QuantumCircuit
    layout: tuple[tuple[int, ...], ...]
    errors: tuple[float, ...]
    duration: float
    fingerprint: str
    gates: StandIns = field(repr=False)

    @property
    def copies(self) -> int:
        """The number of shots that one execution gives."""
        return len(self.layout)

    @property
    def error(self) -> float:
        """The mean of ``errors``."""
        return sum(self.errors) / self.copies


@dataclass(frozen=True, eq=False)
class _Routed:
    """The best candidate. With a placer it has no idle qubits and can move; without, it stays as it is."""

    circuit: QuantumCircuit
    place: Place
    placer: Placer | None = None
    #: Where ``placer`` serves several circuits, this one's own losses.
    own: SharedPlacer | None = None


def _new_cache() -> Cache[_Routed]:
    """Room for a million gates, or for 500 small circuits."""
    return Cache(1_000_000, lambda routed: max(len(routed.circuit.data), 2_000))


_ROUTED = _new_cache()
_PLACED_TOGETHER: Cache[tuple[SharedPlacer, list[Wiring]]] = Cache(32)


class Compiler:
    """Transpiles each template once. The result depends on the template and the target alone.

    Args:
        backend: What to compile for. None means all-to-all ``cx`` and ``u``.
        pass_manager: Replaces the transpilation and the choice of qubits, so there is one copy.
        pack: Place copies of small static templates side by side.
    """

    def __init__(
        self, backend: BackendV2 | None, *, pass_manager: PassManager | None = None, pack: bool = False
    ) -> None:
        if pass_manager is not None and not callable(getattr(pass_manager, "run", None)):
            raise ValueError(
                f"pass_manager is {pass_manager!r}, but it must be a Qiskit PassManager, such as "
                "generate_preset_pass_manager(backend=...) returns"
            )
        self.pass_manager, self.pack = pass_manager, pack
        #: Whether IBM's rules hold, and whether the device is real.
        self.ibm, self.real = is_device(backend), is_device(backend) and not is_fake(backend)
        self._checks = backend is not None
        self._gates = StandIns.of(compile_target(backend))
        self.target = self._gates.target
        self._name = "an all-to-all device" if backend is None else backend.name
        self._accepted = self.target if backend is None else backend.target
        self._exact = backend is not None and not is_noisy(backend)
        # Aer follows a dynamic circuit shot by shot. Without couplings, a qubit's place means nothing.
        simulated = backend is not None and pass_manager is None and runs_on_aer(backend)
        self._narrow = simulated and "reset" in self.target and self.target.build_coupling_map() is None
        #: The seconds between executions.
        self.delay = between_executions(backend)
        #: Whether a stock simulator runs the circuits.
        self.known = backend is not None and (is_stock_fake(backend) or is_stock_aer(backend))
        #: Whether it is a device that states no delay, so that a Heron's stands in.
        self.assumes_delay = not (
            backend is None or self.known or getattr(backend, "default_rep_delay", None)
        )
        #: The most shots of a circuit and the most circuits in a job, where the backend states them.
        self.most_shots, self.most_circuits = most_shots(backend), backend and backend.max_circuits
        #: Whether each binding and each of its twirls is sent as a circuit of its own.
        self.circuits_apart = False
        if not (backend is None or self.ibm or self.known or pass_manager is not None):
            check_gates(self.target, self._name)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the target and no cache. The backend, with its account, was never kept."""
        caches = ("_routed", "_finished", "_compiled", "_fingerprints", "_working_chip")
        return {name: value for name, value in vars(self).items() if name not in caches}

    @cached_property
    def _routed(self) -> Cache[_Routed]:
        # A pass manager can be changed, so what it gives is not kept for other compilers.
        return _ROUTED if self.pass_manager is None else _new_cache()

    @cached_property
    def _finished(self) -> Cache[Compiled]:
        """A forecast and the run itself have different templates of the same circuit."""
        return Cache(1_000_000, lambda compiled: max(len(compiled.circuit.data), 2_000))

    @cached_property
    def _compiled(self) -> WeakKeyDictionary[Template, dict[Hashable, Compiled]]:
        return WeakKeyDictionary()

    @cached_property
    def _fingerprints(self) -> WeakKeyDictionary[Template, str]:
        return WeakKeyDictionary()

    def _fingerprint_of(self, template: Template) -> str:
        if template not in self._fingerprints:
            self._fingerprints[template] = circuit_fingerprint(template.parameterized_circuit)
        return self._fingerprints[template]

    def compile(self, experiment: Experiment) -> Compiled:
        """The experiment's circuit, checked against the backend."""
        known, key = (
            self._compiled.setdefault(experiment.template, {}),
            (experiment.bindings, experiment.pooled, *map(self._fingerprint_of, experiment.placed_with)),
        )
        if key not in known:
            known[key] = self._compile(experiment)
        return known[key]

    def _compile(self, experiment: Experiment) -> Compiled:
        template, what = experiment.circuit, experiment.name
        check_template(template, self._accepted, what, self._name)
        if template.num_clbits > MAX_CLBITS and not experiment.statistics:
            raise ValueError(
                f"the {what} circuit measures {template.num_clbits} bits, but an outcome holds at most "
                f"{MAX_CLBITS}. Use fewer stages or tests"
            )
        if self._narrow and not is_static(template):
            template = reuse_qubits(template)
        fingerprint = circuit_fingerprint(template)
        family: dict[str, QuantumCircuit] = {}
        if self.pass_manager is None and isinstance(experiment.template, StateTemplate):
            family = {self._fingerprint_of(one): one.parameterized_circuit for one in experiment.placed_with}
            family[fingerprint] = template
        key = (fingerprint, *sorted(family), self._fingerprint, self._exact, candidates.SOURCES)
        routed = self._routed.get(key, lambda: self._route(template, what, fingerprint, family))
        places = self._places(routed, experiment)
        if routed.own:
            places = routed.own.rated([place.qubits for place in places])
        angles = 0 if experiment.pooled else experiment.template.size
        return self._finished.get(
            (key, tuple(places), angles, template.name, repr(template.metadata)),
            lambda: self._finish(template, fingerprint, routed, places, angles, what),
        )

    def _finish(
        self,
        template: QuantumCircuit,
        fingerprint: str,
        routed: _Routed,
        places: list[Place],
        angles: int,
        what: str,
    ) -> Compiled:
        """The copies at their places, each with that many angles of its own, checked against the backend."""
        if routed.placer is None:
            circuit = routed.circuit.copy()
        else:
            circuit = _lay_out(routed.circuit, places, angles, self.target)
        if routed.own and not is_sound(circuit, self.target):
            # Some copies lie on couplings whose gates point the other way.
            turned = wires.native(circuit, self.target, range(circuit.num_qubits))
            circuit.clear()
            circuit.compose(turned, inplace=True)
        circuit.name, circuit.metadata = template.name, dict(template.metadata)
        seconds = keep_duration(circuit, self.target)
        self._gates.spell(circuit)
        if self._checks:
            check_circuit(circuit, self._accepted, what, self._name, device=self.ibm)
        layout = tuple(place.qubits for place in places)
        errors = tuple(-math.expm1(-place.loss) for place in places)
        single = circuit if len(places) == 1 else routed.circuit
        return Compiled(circuit, single, layout, errors, seconds, fingerprint, self._gates)

    @cached_property
    def _fingerprint(self) -> str:
        return target_fingerprint(self.target)

    @cached_property
    def _chip(self) -> Chip | None:
        """The device's map, if some of its qubits are better than others."""
        uneven = self.target.build_coupling_map() is not None and has_errors(self.target)
        return Chip(self.target) if uneven else None

    @cached_property
    def _working_chip(self) -> WorkingChip:
        return WorkingChip(self.target)

    def _route(
        self, template: QuantumCircuit, what: str, fingerprint: str, family: dict[str, QuantumCircuit]
    ) -> _Routed:
        """Make the candidates, score them, and keep the best."""
        try:
            if family:
                return self._route_with(family, fingerprint)
            if self.pass_manager is not None:
                return self._fixed(_vetted(self.pass_manager.run(template.copy()), template, what))
            made = candidates.make(template, self.target, self._exact)
        except TranspilerError as error:
            raise ValueError(
                f"the {what} circuit could not be transpiled for {self._name}: {error}"
            ) from error
        if len(made) == 1:
            return self._placed(made[0])
        return min(
            map(self._placed, made),
            key=lambda one: (round(one.place.loss, 9), two_qubit_gates(one.circuit), depth(one.circuit)),
        )

    def _route_with(self, family: dict[str, QuantumCircuit], fingerprint: str) -> _Routed:
        """One of some circuits of attention over states, on the qubits that are best for them all."""
        template, order = family[fingerprint], sorted(family)
        if self.target.build_coupling_map() is None:
            circuit = wires.measured(wires.gates_of(template), template, template.num_qubits, self.target)
            return self._fixed(wires.native(circuit, self.target))
        placer, wirings = _PLACED_TOGETHER.get(
            (*order, self._fingerprint),
            lambda: place_together([family[one] for one in order], self._working_chip),
        )
        _, gates = wiring = wirings[order.index(fingerprint)]
        circuit, qubits = wires.measured(gates, template, placer.size, self.target), placer.best.qubits
        (circuit,) = restrict(wires.native(circuit, self.target, qubits), [qubits])
        return _Routed(circuit, placer.best, placer, SharedPlacer([wiring], placer.size, self._working_chip))

    def _fixed(self, circuit: QuantumCircuit) -> _Routed:
        return _Routed(circuit, Place(circuit_loss(circuit, self.target), tuple(used_qubits(circuit))))

    def _placed(self, candidate: QuantumCircuit) -> _Routed:
        if self._chip is None or any(len(qubits) > 2 for _, qubits in usage(candidate)):
            return self._fixed(_in_order(candidate))
        narrow = _in_order(compact(candidate))
        placer = Placer(narrow, self._chip, used_qubits(candidate))
        return _Routed(narrow, placer.best, placer)

    def _places(self, routed: _Routed, experiment: Experiment) -> list[Place]:
        """The places that need the fewest executions, once each is charged for the signal that it loses."""
        small = routed.circuit.num_qubits <= MAX_PACKED_QUBITS and is_static(routed.circuit)
        if not (self.pack and (small or routed.own) and routed.placer):
            return [routed.place]
        most = len(
            routed.placer.several(self.target.num_qubits if experiment.pooled else experiment.bindings)
        )

        def cost(places: list[Place]) -> float:
            # Errors shrink the signal by exp(-loss), which takes exp(2 loss) times the shots to make up.
            runs = 1 / len(places) if experiment.pooled else executions(experiment, len(places))
            return runs * sum(math.exp(2 * p.loss) for p in places) / len(places)

        return min((routed.placer.several(count) for count in range(1, most + 1)), key=cost)


def _vetted(circuit: object, template: QuantumCircuit, what: str) -> QuantumCircuit:
    """What a caller's pass manager returned, if its outcomes can be read as the template's."""
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"pass_manager returned {circuit!r} for the {what} circuit, not a QuantumCircuit")
    if circuit.cregs != template.cregs or circuit.clbits != template.clbits:
        raise ValueError(
            f"pass_manager changed the classical registers of the {what} circuit from "
            f"{register_widths(template)} to {register_widths(circuit)}; it must keep them"
        )
    if added := set(circuit.parameters) - set(template.parameters):
        names = ", ".join(sorted(parameter.name for parameter in added))
        raise ValueError(f"pass_manager added Parameters to the {what} circuit ({names}); it must bind them")
    # No measurement shows it, and QPY cannot read back the long sum that a wide circuit's phase becomes.
    circuit.global_phase = 0
    return circuit


def _lay_out(single: QuantumCircuit, places: Sequence[Place], angles: int, target: Target) -> QuantumCircuit:
    """A circuit as wide as the device, with a copy of ``single`` at each place, and the measurements last.

    Each copy has that many ``angles`` of its own. With none, all keep the Parameters of ``single``.
    """
    whole = single if len(places) == 1 else _side_by_side(single, len(places), angles)
    physical = [qubit for place in places for qubit in place.qubits]
    passes = [SetLayout(physical), FullAncillaAllocation(target), EnlargeWithAncilla(), ApplyLayout()]
    # Passes would reorder the instructions, so they only make the empty circuit and its layout.
    circuit = PassManager(passes).run(whole.copy_empty_like())
    circuit.compose(whole, physical, circuit.clbits, inplace=True)
    return circuit


def _side_by_side(single: QuantumCircuit, copies: int, angles: int) -> QuantumCircuit:
    """The gates of all copies of a static circuit, and then their measurements."""
    whole, vector = QuantumCircuit(copies * single.num_qubits), ParameterVector("angle", copies * angles)
    for copy in range(copies):
        for register in single.cregs:
            whole.add_register(ClassicalRegister(len(register), f"{register.name}_{copy}"))
    for half in split_final_measurements(single):
        for copy in range(copies):
            own = half
            if angles:
                own = half.assign_parameters([vector[copy * angles + p.index] for p in half.parameters])
            qubits = range(copy * single.num_qubits, (copy + 1) * single.num_qubits)
            clbits = range(copy * single.num_clbits, (copy + 1) * single.num_clbits)
            whole.compose(own, qubits, clbits, inplace=True)
    return whole


def _in_order(circuit: QuantumCircuit) -> QuantumCircuit:
    """With its final measurements last, unless their qubits would then wait for the branches of others."""
    return circuit if circuit.has_control_flow_op() else measure_last(circuit)
