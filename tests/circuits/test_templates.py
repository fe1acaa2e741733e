"""Every public builder: its template against its numeric circuit, on Aer's sampler and after export."""

import inspect
import io
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import Statevector

from qattn import circuits
from qattn.cli.circuit.catalogue import PRIMITIVES, Example, build
from tests.circuits.oracles import (
    action,
    close,
    exact,
    gaussian,
    is_dynamic,
    matrix,
    preparation,
    sampled,
    simplex,
    spread,
    unmeasured,
    within_shot_noise,
)

SHOTS = 2000


def controlled_tokens(s):
    return circuits.value_channel(
        [circuits.amplitude_encoding(s.load(f"x{j}", circuits.encoding_angles, s.x[j])) for j in range(s.n)],
        s.w_v,
    )


def branch_with_phase(s):
    phase, first, second = s.free("u", [0.7, 1.9, -2.3])
    branch = QuantumCircuit(2, global_phase=phase)
    branch.crx(first, 0, 1)
    branch.barrier()
    branch.rzz(second, 0, 1)
    return circuits.coherent_residual(s.token(), branch, s.eta())


def composed_blocks(s):
    w_q, w_k = (s.angles(name, circuits.block_angles(w[:2, :2])) for name, w in [("q", s.w_q), ("k", s.w_k)])
    return circuits.composed_hadamard_test(np.sqrt(s.x[:2, :2]), w_q, w_k)


EXAMPLES = {name: example for name, (_, example) in PRIMITIVES.items()} | {
    "controlled_tokens": controlled_tokens,
    "branch_with_phase": branch_with_phase,
    "composed_blocks": composed_blocks,
    "swapping_residual": lambda s: circuits.gated_residual(s.token(), s.eta(), swap=True),
    "inverted": lambda s: build("value_channel", s).inverse(),
}


#: Long circuits are tried on fewer features, since reading OpenQASM 3 is slow.
LONG = ("qsvt_register", "feedforward_register", "controlled_tokens", "composed_hadamard_test")


@cache
def case(name):
    """The numeric circuit, the template, and the values that bind it."""
    sizes = (3, 2 if name in LONG else 3)
    sample = Example(*sizes, seed=5, parameterized=True)
    template = EXAMPLES[name](sample)
    return EXAMPLES[name](Example(*sizes, seed=5)), template, sample.bindings


def readout(circuit):
    return [
        (circuit.find_bit(s.qubits[0]).index, circuit.find_bit(s.clbits[0]).index)
        for s in circuit.get_instructions("measure")
    ]


def layout(circuit):
    """Qiskit's importer puts ``esc_`` before a name that starts with a capital."""
    return [(one.name.removeprefix("esc_"), len(one)) for one in (*circuit.qregs, *circuit.cregs)]


def through_qpy(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def through_qasm(circuit, values):
    """The circuit read back and bound. OpenQASM 3 spells ``t[0]`` as ``_t_0_``."""
    loaded = qasm3.loads(qasm3.dumps(circuit))
    names = {f"_{p.name[:-1].replace('[', '_')}_" if "[" in p.name else p.name: v for p, v in values.items()}
    return loaded.assign_parameters({parameter: names[parameter.name] for parameter in loaded.parameters})


def test_the_catalogue_holds_every_public_builder():
    functions = {name: getattr(circuits, name) for name in circuits.__all__}
    builders = {
        name
        for name, one in functions.items()
        if inspect.isfunction(one) and one.__annotations__["return"] == "QuantumCircuit"
    }
    assert builders == set(PRIMITIVES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_bound_template_is_the_numeric_circuit(name):
    numeric, template, values = case(name)
    assert set(template.parameters) == set(values)
    assert bool(values) == (name != "feedforward_values")
    bound = template.assign_parameters(values)
    assert (bound.qregs, bound.cregs) == (numeric.qregs, numeric.cregs)
    if name == "block_encoding":
        close(matrix(bound)[:4, :4], matrix(numeric)[:4, :4])
    elif numeric.clbits and "ancilla" in {register.name for register in numeric.qregs}:
        names = [register.name for register in numeric.cregs]
        close(exact(bound, *names), exact(numeric, *names))
    elif is_dynamic(numeric):
        close(action(bound), action(numeric))
    else:
        # Numeric loads may leave out gates, so the two agree on the states that they are meant for.
        close(Statevector(unmeasured(bound)).data, Statevector(unmeasured(numeric)).data)


@pytest.mark.parametrize("name", EXAMPLES)
def test_aer_binds_a_template_at_run_time(name):
    _, template, values = case(name)
    if template.qregs[0].name == "source" and "value" in {register.name for register in template.qregs}:
        template = spread(template, "source") if name != "row_circuit" else template
    template = template.measure_all(inplace=False) if not template.clbits else template
    names = [register.name for register in template.cregs]
    wanted = exact(template.assign_parameters(values), *names)
    within_shot_noise(sampled(template, *names, shots=SHOTS, values=values), wanted, SHOTS)


@pytest.mark.parametrize("name", EXAMPLES)
def test_exports_load_back_to_the_same_action(name):
    numeric, template, values = case(name)
    for circuit, bindings in ((numeric, {}), (template, values)):
        bound = circuit.assign_parameters(bindings)
        wanted = action(bound)
        for loaded in (through_qpy(circuit).assign_parameters(bindings), through_qasm(circuit, bindings)):
            assert layout(loaded) == layout(bound)
            assert readout(loaded) == readout(bound)
            close(action(loaded), wanted)


@pytest.mark.parametrize(
    "angles",
    [
        lambda t: [2 * t[0], t[1] + 1, -t[2]],
        lambda t: [t[0], t[2], t[1]],
        lambda t: [t[0], t[1], t[1]],
        lambda t: [t[0], 0.4, t[1]],
        lambda t: [Parameter(name) for name in ("w1", "w2", "w10")],
    ],
    ids=["expressions", "unsorted", "repeated", "partly numbers", "plain names"],
)
def test_any_arrangement_of_parameters_exports(angles):
    layout = circuits.encoding_angles(np.ones(4))
    template = circuits.amplitude_encoding(layout.with_values(angles(ParameterVector("t", 3))))
    values = dict(zip(template.parameters, [0.3, 1.1, 2.5], strict=False))
    close(matrix(through_qasm(template, values)), matrix(template.assign_parameters(values)))


def test_a_partly_bound_template_exports():
    template = circuits.amplitude_encoding(ParameterVector("t", 15))
    values = dict(zip(template.parameters, np.linspace(0.1, 3, 15), strict=True))
    early = dict(list(values.items())[::2])
    close(
        matrix(through_qasm(template.assign_parameters(early), values)),
        matrix(template.assign_parameters(values)),
    )


def test_a_template_from_qpy_exports_once_decomposed():
    template = circuits.amplitude_encoding(ParameterVector("t", 15))
    values = dict(zip(template.parameters, np.linspace(0.1, 3, 15), strict=True))
    loaded = through_qasm(through_qpy(template).decompose("mux_ry"), values)
    close(matrix(loaded), matrix(template.assign_parameters(values)))


def test_multiplexers_that_differ_only_in_their_walk_stay_apart():
    circuit = QuantumCircuit(3)
    for parities, final in [((0, 1), 0), ((0, 2), 0), ((0, 2), 3)]:
        circuit.append(circuits.MultiplexedRy([0.4, 1.3], 2, parities, final), range(3))
    for loaded in (through_qpy(circuit), through_qasm(circuit, {})):
        close(matrix(loaded), matrix(circuit))


def test_controlled_circuits_of_one_name_stay_apart():
    rng = np.random.default_rng(0)
    tokens = [preparation(gaussian(rng, 2, imaginary=True), 0.3).copy("token") for _ in range(4)]
    circuit = circuits.value_channel(tokens, simplex(rng, 2, 2).T)
    circuit.compose(circuits.value_channel(tokens[::-1], np.eye(2)), inplace=True)
    for loaded in (through_qpy(circuit), through_qasm(circuit, {})):
        close(np.abs(np.vdot(action(loaded), action(circuit))), 1.0)


@pytest.mark.parametrize("name", ["value_channel", "compiled_values", "attention_map", "attention_cascade"])
def test_one_template_serves_other_data_under_every_index(name):
    template = build(name, first := Example(3, 3, seed=1, parameterized=True))
    build(name, second := Example(3, 3, seed=2, parameterized=True))
    bound = template.assign_parameters(dict(zip(first.bindings, second.bindings.values(), strict=True)))
    numeric = build(name, Example(3, 3, seed=2))
    index = next(register for register in numeric.qregs if register.name in ("source", "A"))
    start = numeric.copy_empty_like()
    start.compose(preparation([1, 2, 3, 0]), index, inplace=True)
    close(Statevector(start.compose(bound)).data, Statevector(start.compose(numeric)).data)
