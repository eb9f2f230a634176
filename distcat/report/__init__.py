"""A fit or a path as one self-contained HTML page."""

from distcat.report.page import write_report

__all__ = ["write_report"]
