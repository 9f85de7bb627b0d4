"""Every algorithm runs in QGIS's batch dialog with only the required cells filled."""

import time

import pytest
from files import fresh
from host import provider, start
from tiny import inputs_of, is_required


def run_as_batch(algorithm, is_loaded):
    """Return the output files and the log. Each run has its own dialog, because QGIS 3.44 crashes on reusing one."""
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
    from qgis.PyQt import sip
    from qgis.PyQt.QtWidgets import QTextEdit

    dialog, files = BatchAlgorithmDialog(algorithm.create()), []
    panel = dialog.mainWidget()
    for name, value in inputs_of(algorithm).items():
        panel.wrappers[0][panel.parameter_to_column[name]].setParameterValue(value, panel.processing_context)
    for output in filter(is_required, algorithm.destinationParameterDefinitions()):
        files.append(fresh(f"result.{output.defaultFileExtension()}"))
        panel.tblParameters.cellWidget(1, panel.parameter_to_column[output.name()]).setValue(str(files[-1]))
    panel.checkLoadLayersOnCompletion.setChecked(is_loaded)
    dialog.runAlgorithm()
    while dialog.cancelButton().isEnabled():  # Newer versions run the rows in the background.
        start()[0].processEvents()
        time.sleep(0.002)
    log = dialog.findChild(QTextEdit, "txtLog").toPlainText()
    sip.delete(dialog)
    return files, log


@pytest.mark.slow
@pytest.mark.parametrize("is_loaded", [False, True], ids=["not loaded", "loaded"])
def test_every_algorithm_runs_as_a_batch(is_loaded, project):
    for algorithm in provider().algorithms():
        # These return their outputs by the code of others.
        if not is_loaded and (algorithm.groupId() == "classic" or algorithm.group() == "Example models"):
            continue
        if algorithm.name() == "Watch a place":  # It needs years of images, and has a test of its own.
            continue
        files, log = run_as_batch(algorithm, is_loaded)
        assert "correctly executed" in log, log
        assert "not correctly generated" not in log, log
        assert all(file.exists() for file in files), log
        sources = {layer.source() for layer in project.mapLayers().values()} - set(project.attachedFiles())  # A sheet's
        assert sources == {str(file) for file in files if is_loaded and file.is_file() and file.suffix != ".pdf"}, log
        project.clear()
