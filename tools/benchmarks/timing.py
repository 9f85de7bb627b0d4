"""Measures the time and memory of whole runs, and describes the machine and the images that they were measured on."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from dataset_list import hash_folder, read_datasets

# A fresh process starts each command, so that this one's memory is not counted.
_STARTER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    """The wall time and the peak memory of one run."""

    seconds: float
    megabytes: float

    def cells(self, beside: Cost | None = None) -> list[str]:
        """Format the cost for a table, with its time as a ratio to that of `beside`. Further digits would be noise."""
        ratio = [f"{self.seconds / beside.seconds:.1f}"] if beside else []
        decimals = 1 if self.seconds < 10 else 0
        return [f"{self.seconds:.{decimals}f} s", f"{round(self.megabytes, -1):,.0f} MB", *ratio]


def measure(*command: Any) -> Cost:
    """Run a command, and measure its cost."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-Sc", _STARTER, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(time.perf_counter() - start, int(done.stdout) / 1024)


def measure_algorithm(algorithm: str, *parameters: str) -> Cost:
    """Measure one of ChangeMap's algorithms in qgis_process. Each parameter is NAME=value."""
    return measure(os.environ["QGIS_PROCESS"], "run", f"changemap:{algorithm}", "--", *parameters)


def describe_machine() -> str:
    """Return a sentence that names the processor, the number of cores, the operating system and QGIS."""
    hardware = subprocess.check_output(["lscpu"], text=True, env={**os.environ, "LC_ALL": "C"})
    software = subprocess.run([os.environ["QGIS_PROCESS"], "--version"], capture_output=True, text=True, check=True)
    processor, system, qgis = (
        re.findall(pattern, hardware + software.stdout, re.MULTILINE)[0]
        for pattern in (r"Model name: +(.+)", r"^OS (.+)", r"^QGIS [\d.]+")
    )
    return f"Measured on {len(os.sched_getaffinity(0))} cores ({processor}), under {system} and {qgis}."


def read_peer_version(python: str, package: str) -> str:
    """Return the version of a package in another Python's environment."""
    script = f"import importlib.metadata; print(importlib.metadata.version({package!r}))"
    return subprocess.check_output([python, "-c", script], text=True).strip()


def credit_image(path: Path) -> str:
    """Return the name and the credit of the entry of datasets.json that an image belongs to."""
    for dataset in read_datasets():
        for entry in dataset["entries"]:
            if entry["name"] == path.absolute().parent.name and entry["sha256"] == hash_folder(path.parent):
                return f"`{entry['name']}` ({dataset['credit']})"
    return "a pair that is not in the list of data sets"
