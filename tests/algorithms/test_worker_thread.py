"""Algorithms on a worker thread with as small a stack as macOS gives it."""

import subprocess
import sys

import pytest
from files import ROOT

SCRIPT = """
import os, threading
import conftest, host
from files import fresh, write
from scenes import landscape

host.start()
from qgis.core import QgsProcessingFeedback

before, after, truth = landscape(128, 128)
images, progress = {"BEFORE": write(before), "AFTER": write(after)}, []

def work():
    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(progress.append)
    change = host.run("auto", feedback, **images, OUTPUT=fresh(), REPORT=fresh("r.html"))["OUTPUT"]
    host.run("changetypes", **images, CHANGE=change, OUTPUT=fresh(), TABLE=fresh("t.csv"))
    host.refused(["[output-is-input]"], "auto", **images, OUTPUT=images["AFTER"])
    host.refused(["[no-overlap]"], "accuracy", INPUT=change, REFERENCE=write(truth, transform=(0, 1, 0, 5, 0, -1)))
    print(host.run("polygons", INPUT=change, OUTPUT=fresh("p.gpkg"))["POLYGONS"], len(progress), flush=True)

threading.stack_size(512 * 1024)
worker = threading.Thread(target=work)
worker.start()
worker.join()
os._exit(0)
"""


@pytest.mark.slow
def test_a_stack_of_512_kb_is_enough(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # Its parallel routines are those that need the room.
    done = subprocess.run([sys.executable, "-Bc", SCRIPT], cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [int(count) > 1 for count in done.stdout.split()] == [True, True], done.stderr
