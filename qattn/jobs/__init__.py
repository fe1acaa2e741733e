"""Runs that outlive the process: submit a layer to a device now, and collect the result later."""

from qattn._util.errors import DeviceError
from qattn.jobs.job import Job
from qattn.jobs.status import JobStatus

__all__ = ["DeviceError", "Job", "JobStatus"]
