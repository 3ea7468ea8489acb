"""The `xfrk` command."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xfrk.cli.advice import in_flags
from xfrk.cli.process import OPEN_FILES, lean_process
from xfrk.errors import InputError


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {in_flags(message)}", file=sys.stderr)


def _run(arguments: Sequence[str] | None) -> None:
    from xfrk.cli.commands import app
    from xfrk.io.damage import reading_inputs

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            with reading_inputs():
                app(arguments, prog_name="xfrk")
        except (InputError, ImportError, OSError) as error:
            sys.exit(f"error: {in_flags(error)}")


def _run_until_stopped() -> None:
    """Run the command. A signal clears away any draft, and does not wait for running tasks."""
    signals: list[int] = []

    def stop(number: int, frame: Any) -> None:
        signals.append(number)
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, stop)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, stop)
    try:
        _run(None)
    finally:
        if signals:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(128 + signals[0])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Faults in the input are printed without a traceback."""
    if arguments is not None:
        with OPEN_FILES:
            _run(arguments)
        return
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console's code page may lack a name's letters.
            stream.reconfigure(errors="replace")
    with lean_process(), OPEN_FILES:
        _run_until_stopped()
