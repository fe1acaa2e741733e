"""The group of commands. No module that it loads may import Qiskit before a command runs."""

from __future__ import annotations

import click

import qattn
from qattn.cli.attend import attend
from qattn.cli.backends import backends
from qattn.cli.circuit.command import circuit
from qattn.cli.demo import demo
from qattn.cli.errors import Program
from qattn.cli.jobs import cancel, collect, status, submit
from qattn.cli.run import resources, run
from qattn.cli.sample import sample


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(qattn.__version__, prog_name="qattn", message="%(prog)s %(version)s")
def main() -> None:
    """Exact softmax attention as quantum circuits, on Qiskit Aer and IBM Quantum devices.

    Start with `qattn demo`, then run your own tokens with `qattn run X.csv`.
    """


for command in (demo, run, attend, sample, resources, circuit, backends, submit, status, collect, cancel):
    main.add_command(command)
