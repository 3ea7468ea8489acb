"""Maps and diagnostics, drawn with matplotlib."""

from xfrk.plot.model import ModelPlots

__all__ = ["ModelPlots"]
