"""What a run would cost."""

from qattn.report.cost import Cost
from qattn.report.report import Report

__all__ = ["Cost", "Report"]
