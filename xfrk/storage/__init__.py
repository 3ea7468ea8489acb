"""Saved models. docs/architecture.md describes the format."""

from xfrk.storage.container import load, save

__all__ = ["load", "save"]
