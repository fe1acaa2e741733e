"""A device's circuit, straight through the simulator of noisy devices."""

import numpy as np

from qattn.backends.simulators.noisy.emulation import Emulator
from qattn.compilation.dispatch import Pub
from qattn.compilation.sampler_options import Suppression


def emulated(circuit, noise, suppression=None, values=((),)):
    """The probabilities of each binding, with a column for each outcome."""
    emulator = Emulator(circuit, circuit.num_clbits, noise, suppression or Suppression())
    pub = Pub(circuit, np.array(values), None, np.zeros((len(values), 1), int))
    found = emulator.run(pub, np.random.default_rng(0), lambda _: None)
    return np.array([np.bincount(*tally, 2**circuit.num_clbits) for (tally,) in found])
