"""On a full disk a run fails, says why, and leaves the earlier files as they were."""

import json
import os
import subprocess
import sys

import pytest
from files import ROOT


@pytest.mark.slow
def test_no_type_of_output_is_truncated():
    """This runs in a subprocess, because the file size limit applies to the whole process."""
    command = [sys.executable, "-B", ROOT / "tests/on_full_disk.py"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == []
