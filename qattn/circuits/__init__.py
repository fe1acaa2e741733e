"""Builders: functions that return a ``QuantumCircuit`` for each primitive of the paper, and run nothing.

A builder takes data and gives a numeric circuit. For a template, turn data of the right shape into
:class:`Angles` with the matching ``*_angles`` function, and pass ``angles.parameterized(name)``. Those
functions take many bindings at once, and the rows of ``angles.values`` then bind to the template.

Registers are little-endian, and sizes are padded to powers of two. In the costs, ``a`` counts the qubits
that index tokens and ``b`` those that index features. A register is measured into one with the same
name and the suffix ``_bits``.
"""

from qattn.circuits.amplification import amplitude_amplification, fixed_point_phases, standard_phases
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.ansatz import Ansatz, ansatz_circuit
from qattn.circuits.block_encoding import block_angles, block_encoding
from qattn.circuits.block_score import block_hadamard_test
from qattn.circuits.composed import (
    composed_hadamard_test,
    corrected_score,
    projection_circuit,
    unnormalized_score,
)
from qattn.circuits.encoding import amplitude_encoding, encoding_angles, sequence_angles, sequence_encoding
from qattn.circuits.feedforward import feedforward_register, feedforward_table, row_test_angles
from qattn.circuits.hadamard import hadamard_test, pair_angles
from qattn.circuits.learnable_values import learnable_value_channel, value_matrix, value_splits, value_tree
from qattn.circuits.literal import attention_angles, attention_cascade, attention_map, whole_layer
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.circuits.norm import norm_circuit
from qattn.circuits.poisson import poisson_register, poisson_weights
from qattn.circuits.postselect import flag_angles, postselect_register, stage_angles, superposed_postselect
from qattn.circuits.qsvt import qsvt_phases, qsvt_register
from qattn.circuits.residual import coherent_residual, gated_residual
from qattn.circuits.row import row_circuit
from qattn.circuits.softmax import (
    angle_to_score,
    cosine_softmax_angles,
    cosine_softmax_register,
    score_to_angle,
    softmax_angles,
    softmax_register,
)
from qattn.circuits.state_tests import fidelity_test, observable_circuit, overlap_test
from qattn.circuits.superposed import superposed_angles, superposed_hadamard_test
from qattn.circuits.swap import state_angles, swap_test
from qattn.circuits.values import compiled_values, feedforward_values, value_angles, value_channel

__all__ = [
    "Angles",
    "Ansatz",
    "LoadAngles",
    "MultiplexedRy",
    "amplitude_amplification",
    "amplitude_encoding",
    "angle_to_score",
    "ansatz_circuit",
    "attention_angles",
    "attention_cascade",
    "attention_map",
    "block_angles",
    "block_encoding",
    "block_hadamard_test",
    "coherent_residual",
    "compiled_values",
    "composed_hadamard_test",
    "corrected_score",
    "cosine_softmax_angles",
    "cosine_softmax_register",
    "encoding_angles",
    "feedforward_register",
    "feedforward_table",
    "feedforward_values",
    "fidelity_test",
    "fixed_point_phases",
    "flag_angles",
    "gated_residual",
    "hadamard_test",
    "learnable_value_channel",
    "norm_circuit",
    "observable_circuit",
    "overlap_test",
    "pair_angles",
    "poisson_register",
    "poisson_weights",
    "postselect_register",
    "projection_circuit",
    "qsvt_phases",
    "qsvt_register",
    "row_circuit",
    "row_test_angles",
    "score_to_angle",
    "sequence_angles",
    "sequence_encoding",
    "softmax_angles",
    "softmax_register",
    "stage_angles",
    "standard_phases",
    "state_angles",
    "superposed_angles",
    "superposed_hadamard_test",
    "superposed_postselect",
    "swap_test",
    "unnormalized_score",
    "value_angles",
    "value_channel",
    "value_matrix",
    "value_splits",
    "value_tree",
    "whole_layer",
]
