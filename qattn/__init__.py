"""Exact softmax attention as quantum circuits, for Qiskit Aer and IBM Quantum devices.

Names are imported on first use, so that the command line can answer without loading Qiskit.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qattn import circuits as circuits
    from qattn._util.errors import BudgetError as BudgetError
    from qattn._util.errors import DeviceError as DeviceError
    from qattn.api.cosine import cosine_softmax as cosine_softmax
    from qattn.api.dot_product import DotProductResult as DotProductResult
    from qattn.api.dot_product import scaled_dot_product_attention as scaled_dot_product_attention
    from qattn.api.parameter_shift import ParameterShift as ParameterShift
    from qattn.api.planned import plan as plan
    from qattn.api.planned import resources as resources
    from qattn.api.run import run as run
    from qattn.api.run import submit as submit
    from qattn.api.sample import sample as sample
    from qattn.backends.listing import list_backends as list_backends
    from qattn.circuits.ansatz import Ansatz as Ansatz
    from qattn.jobs import Job as Job
    from qattn.model.layer import Attention as Attention
    from qattn.model.layer import MultiHead as MultiHead
    from qattn.model.layer import Stack as Stack
    from qattn.model.layer import load as load
    from qattn.model.state_layer import StateAttention as StateAttention
    from qattn.options.routes import AmplitudeEstimation as AmplitudeEstimation
    from qattn.planning.plan import Plan as Plan
    from qattn.planning.softmaxes.feedforward import FeedForward as FeedForward
    from qattn.planning.softmaxes.postselect import PostSelect as PostSelect
    from qattn.planning.softmaxes.qsvt import QSVT as QSVT
    from qattn.report import Report as Report
    from qattn.results.result import Result as Result
    from qattn.results.samples import Samples as Samples

__version__ = "0.1.0"

_HOMES = {
    "AmplitudeEstimation": "options.routes",
    "Ansatz": "circuits.ansatz",
    "Attention": "model.layer",
    "BudgetError": "_util.errors",
    "DeviceError": "_util.errors",
    "DotProductResult": "api.dot_product",
    "FeedForward": "planning.softmaxes.feedforward",
    "Job": "jobs",
    "MultiHead": "model.layer",
    "ParameterShift": "api.parameter_shift",
    "Plan": "planning.plan",
    "PostSelect": "planning.softmaxes.postselect",
    "QSVT": "planning.softmaxes.qsvt",
    "Report": "report",
    "Result": "results.result",
    "Samples": "results.samples",
    "Stack": "model.layer",
    "StateAttention": "model.state_layer",
    "cosine_softmax": "api.cosine",
    "list_backends": "backends.listing",
    "load": "model.layer",
    "plan": "api.planned",
    "resources": "api.planned",
    "run": "api.run",
    "sample": "api.sample",
    "scaled_dot_product_attention": "api.dot_product",
    "submit": "api.run",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("circuits", "torch", "report", "jobs"):
        return import_module(f"qattn.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'qattn' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"qattn.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "circuits"]
