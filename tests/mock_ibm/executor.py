"""Execute a job's program on Aer, without noise, and encode the result as IBM's executor does."""

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel, QuantumProgramResultModel
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Measure
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveMatrixProductState
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import quantum_program_from_2_0
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

#: A static part with more qubits than this is simulated as a matrix product state.
WIDE = 20


def decode(params):
    """The ``QuantumProgram`` in the ``params`` of a request, and its options."""
    return quantum_program_from_2_0(ParamsModel.model_validate(params))


def execute(params, rng, readout_error=0.0):
    """The body of the reply to a request for results. A 1 is misread as 0 with chance ``readout_error``."""
    program, _ = decode(params)
    data = []
    for item in program.items:
        results = {}
        if hasattr(item, "samplex"):
            item.samplex.finalize()
            results = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
            values = results.pop("parameter_values")
        else:
            values = item.circuit_arguments
        shape = values.shape[:-1]
        flat = values.reshape(int(np.prod(shape)), values.shape[-1]).astype(float)
        # The first axis counts the twirls. Unless they flip bits, all twirls of a row make the same state.
        alike = hasattr(item, "samplex") and not any(name.startswith("measurement_flips") for name in results)
        bits = _sample(item.circuit, flat, program.shots, rng, shape[0] if alike else 1)
        bits &= rng.random(bits.shape) >= readout_error
        for register in item.circuit.cregs:
            columns = [item.circuit.find_bit(bit).index for bit in register]
            results[register.name] = bits[..., columns].reshape(*shape, program.shots, len(register))
        encoded = {name: CompressedTensorModel.from_numpy(array) for name, array in results.items()}
        data.append({"results": encoded, "metadata": {}})
    sent = params["quantum_program"]
    return QuantumProgramResultModel(
        data=data,
        metadata={"chunk_timing": []},
        passthrough_data=sent["passthrough_data"],
        semantic_role=sent["semantic_role"],
    ).model_dump_json()


def _sample(circuit, values, shots, rng, twirls=1):
    """Bits of shape (bindings, shots, clbits). In a wide part, one twirl of each row stands for all."""
    bits = np.zeros((len(values), shots, circuit.num_clbits), dtype=bool)
    columns = dict(zip(circuit.parameters, values.T, strict=True))
    simulator = AerSimulator(method="statevector", max_parallel_threads=1)
    for part, clbits in _independent_parts(circuit):
        # Aer's bindings share random numbers in a dynamic circuit, so those run one by one.
        ops = part.count_ops()
        static = not ("reset" in ops or "if_else" in ops)
        if static and part.num_qubits > WIDE:
            line, reads = _along_a_line(part)
            own = np.array([columns[p] for p in line.parameters]).reshape(-1, len(values)).T
            for rows in np.arange(len(values)).reshape(twirls, -1).T:
                read = _sample_chain(line.assign_parameters(own[rng.choice(rows)]), twirls * shots, rng)
                bits[np.ix_(rows, range(shots), np.take(clbits, list(reads)))] = read[
                    :, list(reads.values())
                ].reshape(twirls, shots, -1)
            continue
        together = part.num_parameters and static
        for rows in [np.arange(len(values))] if together else np.arange(len(values))[:, None]:
            binds = [{p: columns[p][rows].tolist() for p in part.parameters}] if part.parameters else None
            seed = int(rng.integers(2**31))
            result = simulator.run(part, parameter_binds=binds, shots=shots, seed_simulator=seed).result()
            for position, row in enumerate(rows):
                counts = result.data(position)["counts"]
                read = rng.permutation(np.repeat([int(key, 16) for key in counts], list(counts.values())))
                bits[row][:, clbits] = (read[:, None] >> np.arange(len(clbits))) & 1
    return bits


def _along_a_line(part):
    """A part's gates, on qubits that are numbered along its couplings, and the qubit that each bit reads."""
    ends = np.array([[part.find_bit(step.qubits[end]).index for end in (0, -1)] for step in part.data])
    graph = csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(part.num_qubits,) * 2)
    place = {part.qubits[old]: new for new, old in enumerate(reverse_cuthill_mckee(graph))}
    line, reads = QuantumCircuit(part.num_qubits), {}
    for step in part.data:
        if step.name == "measure":
            reads[part.find_bit(step.clbits[0]).index] = place[step.qubits[0]]
        else:
            assert set(reads.values()).isdisjoint(place[qubit] for qubit in step.qubits)
            line.append(step.operation, [place[qubit] for qubit in step.qubits])
    line.append(SaveMatrixProductState(line.num_qubits, "state"), line.qubits)
    return line, reads


def _sample_chain(circuit, shots, rng):
    """Bits of shape (shots, qubits) from Aer's matrix product state. Aer would draw them far more slowly."""
    simulator = AerSimulator(
        method="matrix_product_state",
        max_parallel_threads=1,
        # The client sends its angles in single precision, whose errors would otherwise fill the bonds.
        matrix_product_state_truncation_threshold=1e-12,
    )
    sites, weights = simulator.run(circuit, shots=1).result().data(0)["state"]
    bits, left = [], np.ones((shots, 1), dtype=np.complex64)
    for site, weight in zip(sites, [*weights, 1.0], strict=True):
        both = left @ (np.array(site) * weight).astype(np.complex64)
        zero, one = np.einsum("bsk,bsk->bs", both.view(np.float32), both.view(np.float32))
        bits.append(rng.random(shots) * (zero + one) < one)
        left = both[bits[-1].astype(int), np.arange(shots)] / np.sqrt(np.where(bits[-1], one, zero))[:, None]
    return np.column_stack(bits)


def _independent_parts(circuit):
    """The measured circuits that share no bit, each with the places of its classical bits."""
    instructions = [step for step in circuit.data if step.qubits and step.name not in ("barrier", "delay")]
    groups = DisjointSet([*circuit.qubits, *circuit.clbits])
    for step in instructions:
        for bit in (*step.qubits, *step.clbits):
            groups.merge(step.qubits[0], bit)
    for group in groups.subsets():
        clbits = [bit for bit in circuit.clbits if bit in group]
        if not clbits or len(group) == len(clbits):
            continue
        part = QuantumCircuit([bit for bit in circuit.qubits if bit in group], clbits)
        for register in circuit.cregs:
            if group.issuperset(register):
                part.add_register(register)
        part.add_register(ClassicalRegister(name="mock_all", bits=clbits))
        for step in instructions:
            if step.qubits[0] in group:
                part.append(
                    Measure() if step.name == "measure_2" else step.operation, step.qubits, step.clbits
                )
        yield part, [circuit.find_bit(bit).index for bit in clbits]
