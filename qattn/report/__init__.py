"""What a run would cost."""

from qattn.report.report import Cost, Report

__all__ = ["Cost", "Report"]
