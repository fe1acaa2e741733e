"""``qattn submit``, ``status``, ``collect`` and ``cancel``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import qattn
from qattn._util.text import printable
from qattn.cli.backends import columns
from qattn.cli.flags import input_flags, json_flag, output_flags, plan_flags, run_flags
from qattn.cli.inputs import read_inputs
from qattn.cli.options import run_options
from qattn.cli.output import Destination
from qattn.cli.run import print_resources
from qattn.cli.terminal import note, progress_bar, say, strict_json

if TYPE_CHECKING:
    from qattn.jobs import JobStatus

#: The exit status of a ``collect`` whose jobs are not done yet: EX_TEMPFAIL of sysexits.h.
NOT_YET = 75

record_argument = click.argument("record", metavar="RECORD")


def _show(status: JobStatus, as_json: bool) -> None:
    if as_json:
        say(strict_json(status.to_dict()))
        return
    facts = [("state", status.state), ("backend", status.backend), ("record", status.record)]
    if status.billed_seconds is not None:
        facts.append(("billed", f"{status.billed_seconds:g} s, on an estimate of {status.seconds:.0f} s"))
    say(columns(facts))
    rows = [
        (
            j["stage"],
            ", ".join(j["circuits"]),
            j["id"],
            j["state"],
            f"{j['executions']:,}",
            f"{j['seconds']:.0f}",
            *(
                "-" if j[name] is None else f"{j[name]:g}"
                for name in ("max_execution_time", "billed_seconds")
            ),
        )
        for j in status.jobs
    ]
    if rows:
        heads = ("stage", "circuits", "job", "state", "executions", "estimated s", "cap s", "billed s")
        say("\n" + columns([heads, *rows]))
    say("\n" + printable(status.message))


@click.command(short_help="Send a layer to a device, and return at once.")
@input_flags
@plan_flags
@run_flags
@json_flag
@click.option("--dry-run", is_flag=True, help="Show what the run would cost, and send nothing.")
def submit(**flags: Any) -> None:
    """Send the first stage of a run on the tokens in X, and print where its job record is.

    X is read as by `qattn run`. `qattn collect RECORD` then sends the later stages and prints the result.
    On a simulator or a fake device the run finishes at once, so that all this can be rehearsed.
    """
    if flags["dry_run"]:
        print_resources(flags)
        return
    options = run_options(flags)
    inputs = read_inputs(flags)
    job = qattn.submit(inputs.layer, inputs.x, **options | inputs.options)
    _show(job.status(offline=True), flags["as_json"])


@click.command(short_help="Show where a submitted run stands.")
@record_argument
@click.option("--offline", is_flag=True, help="Show what the record last knew, and do not log in.")
@json_flag
def status(record: str, offline: bool, as_json: bool) -> None:
    """Show the state of the run in RECORD and of each of its jobs. Nothing is sent or changed."""
    _show(qattn.Job.load(record).status(offline=offline), as_json)


@click.command(short_help="Finish a submitted run, and print its result.")
@record_argument
@click.option("--timeout", type=click.FloatRange(min=0), metavar="S", help="Stop waiting, with status 75.")
@click.option("--resend", is_flag=True, help="First send again the jobs that failed or were cancelled.")
@click.option("--max-seconds", type=float, metavar="S", help="Replace the run's budget of device time.")
@output_flags
def collect(**flags: Any) -> int:
    """Wait for the jobs of the run in RECORD, send its later stages, and print the result.

    It can be stopped and started again at any moment. Once the run is done, it needs no network.
    """
    destination = Destination.from_flags(flags)
    job = qattn.Job.load(flags["record"], max_seconds=flags["max_seconds"])
    if flags["resend"]:
        job.resend()
    try:
        with progress_bar() as progress:
            result = job.result(flags["timeout"], progress=progress)
    except TimeoutError as error:
        note(str(error))
        return NOT_YET
    if isinstance(result, qattn.Samples):
        destination.check_suits_samples()
    elif result.experiments and not destination.holds_counts:
        note("this run kept its raw counts; to get them, collect again with --json, or --output FILE.json")
    destination.deliver(result)
    return 0


@click.command(short_help="Cancel a submitted run.")
@record_argument
@json_flag
def cancel(record: str, as_json: bool) -> None:
    """Cancel the jobs of the run in RECORD that wait or run, and send no more. Finished jobs are kept."""
    _show(qattn.Job.load(record).cancel(), as_json)
