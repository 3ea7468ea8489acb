"""The `xfrk` command."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xfrk.errors import InputError


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Faults in the input are printed without a traceback."""
    from xfrk.cli.commands import app
    from xfrk.io.datasets import OPEN_FILES

    if arguments is None:  # A batch system's polite kill then clears away a half-written draft.
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    with OPEN_FILES, warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="xfrk")
        except (InputError, ImportError, OSError) as error:
            sys.exit(f"error: {error}")
