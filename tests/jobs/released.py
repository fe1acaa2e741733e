"""Putting the samples in tests/released back as the release that wrote them left them."""

import gzip
import json
import os
import shutil
from pathlib import Path

import qattn
from tests.mock_ibm.platform import MockJob

RELEASED = Path(__file__).parents[1] / "released"


def beside(sample, ending):
    """The file that a sample ``NAME-STATE`` shares with the other states of its run."""
    return sample.with_name(f"{sample.name.rpartition('-')[0]}-{ending}")


def restore_jobs(ibm, sample, records):
    """Make the mock hold the jobs that the records had sent."""
    text = "".join(path.read_text() for path in records)
    jobs = json.loads(gzip.decompress(beside(sample, "jobs.json.gz").read_bytes()))
    ibm.jobs = {job["id"]: MockJob(**job) for job in jobs if f'"{job["id"]}"' in text}
    ibm.readout_error = 0.04


def restored_job(ibm, tmp_path, path):
    """The record's copy, with the mock holding the jobs that it had sent."""
    restore_jobs(ibm, path, [path])
    return qattn.Job.load(shutil.copy(path, tmp_path))


def restored(ibm, tmp_path, path):
    """That job, and the result that it gave."""
    return restored_job(ibm, tmp_path, path), qattn.Result.load(beside(path, "result.json"))


def restore_calls(ibm, folder):
    """Copy a folder into the jobs directory, with the mock holding the jobs that its calls had sent."""
    restore_jobs(ibm, folder, folder.rglob("*.json"))
    shutil.copytree(folder, os.environ["QATTN_JOBS"], dirs_exist_ok=True)
