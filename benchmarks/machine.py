"""The machine and the versions that the figures come from."""

from __future__ import annotations

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.common import Tables

PACKAGES = (
    "qiskit",
    "qiskit-aer",
    "qiskit-ibm-runtime",
    "qiskit-machine-learning",
    "pennylane",
    "pennylane-lightning",
    "pytket",
)


def tables(images: Path) -> Tables:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    yield (
        "machine",
        f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}.\n"
        + ", ".join(f"{name} {version(name)}" for name in PACKAGES)
        + ".",
    )
