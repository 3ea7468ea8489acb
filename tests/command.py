"""Running the command in this process."""

import contextlib
import io
import warnings

from xfrk.cli import main


def xfrk_says(*words):
    """Return the error, or "" on success, and the warnings that were printed."""
    said = io.StringIO()
    with contextlib.redirect_stderr(said), warnings.catch_warnings(action="always"):
        try:
            main([str(word) for word in words])
        except SystemExit as stop:
            return str(stop.code or ""), said.getvalue()
