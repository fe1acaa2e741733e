"""The list of everything that ``backend=`` can name."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

from qiskit.providers import BackendV2

from qattn.backends.profiles import find_profile, shipped_profiles
from qattn.backends.simulators.choice import fake_classes, realistic_names


@dataclass(frozen=True)
class BackendInfo:
    """Something that ``backend=`` can name.

    Attributes:
        name: The name.
        kind: ``"simulator"``, ``"fake"``, ``"realistic"``, ``"device"`` or ``"profile"``.
        qubits: Its qubits, or None where memory limits them or the device is chosen later.
        feedforward: Whether it can branch on a measurement, or None where the device is chosen later.
        description: A few words about it.
    """

    name: str
    kind: str
    qubits: int | None
    feedforward: bool | None
    description: str


def list_backends(*, offline: bool = False) -> list[BackendInfo]:
    """Aer, every fake and realistic device, the shipped profiles, and the default IBM account's devices.

    Where the account's devices cannot be listed, a warning says why.

    Args:
        offline: Leave out the real devices, and do not log in.

    Returns:
        For each backend its ``name``, ``kind``, ``qubits``, ``feedforward`` and ``description``.
    """
    from qattn._util.errors import DeviceError
    from qattn.backends.ibm.account import Account, can_branch

    def info(device: BackendV2, kind: str, more: str = "") -> BackendInfo:
        configuration = device.configuration()
        chip = getattr(configuration, "processor_type", None) or {}
        family = " r".join(str(chip[key]) for key in ("family", "revision") if key in chip)
        return BackendInfo(device.name, kind, configuration.n_qubits, can_branch(device), family + more)

    warnings.filterwarnings("ignore", "Properties of fake_", module="qattn|qiskit_ibm_runtime")
    fakes = [info(kind(), "fake") for kind in fake_classes().values()]
    found = [
        BackendInfo("aer", "simulator", None, True, "Aer without noise"),
        BackendInfo("numpy", "simulator", None, True, "the same gates in NumPy, and quicker"),
    ]
    fakes.sort(key=lambda fake: (-(fake.qubits or 0), fake.name))
    realistic = {fake: name for name, fake in realistic_names().items()}
    found += fakes + [replace(fake, name=realistic[fake.name], kind="realistic") for fake in fakes]
    for name in shipped_profiles():
        profile = find_profile(name)
        assert profile is not None
        same = next((one for one in found if one.name == profile.backend), None)
        qubits, branches = (None, None) if same is None else (same.qubits, same.feedforward)
        found.append(BackendInfo(name, "profile", qubits, branches, profile.description))
    try:
        account = Account()
        for device in () if offline else account.devices():
            status = account.call(f"look at {device.name}", device.status)
            queue = f"{status.pending_jobs} jobs wait" if status.operational else "offline"
            found.append(info(device, "device", f", {queue}"))
    except (DeviceError, ImportError) as error:
        warnings.warn(f"Real devices are not listed. {error}", stacklevel=2)
    return found
