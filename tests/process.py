"""Running code that could crash, or that needs its own environment, in a new process."""

import os
import subprocess
import sys
from pathlib import Path


def in_new_process(code, **environment):
    """Return what some Python prints. It can import the tests' modules."""
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": paths} | environment
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.strip()
