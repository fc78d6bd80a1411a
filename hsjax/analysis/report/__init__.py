"""One HTML page about a whole study. It holds its own audio, draws its pictures from that, and loads nothing."""

from hsjax.analysis.report.page import Report

__all__ = ["Report"]
