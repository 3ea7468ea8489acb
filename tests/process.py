"""Running code that could crash, or that needs its own environment, in a new process."""

import os
import subprocess
import sys
from pathlib import Path


def started(code, *arguments, **environment):
    """Start some Python, which can import the tests' modules."""
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def in_new_process(code, **environment):
    """Return what some Python prints."""
    with started(code, **environment) as process:
        printed = process.communicate()[0]
    assert process.returncode == 0
    return printed.strip()
