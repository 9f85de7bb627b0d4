"""Real QGIS, in this process and as `qgis_process`, each with a throwaway profile."""

import gc
import json
import os
import shutil
import subprocess
import sys
from functools import lru_cache
from pathlib import Path

import pytest
from files import fresh, linked, read

import changemap

PROGRAMS = os.environ.get("QGIS_PREFIX_PATH", "/usr") + "/bin"


def environment(plugins):
    profile = str(fresh().parent)
    return {
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": profile,
        "QGIS_PLUGINPATH": str(plugins),
        "XDG_RUNTIME_DIR": profile,
        "PATH": PROGRAMS + os.pathsep + os.environ["PATH"],
    }


@lru_cache
def start():
    """The application and the plugin, which must both stay alive."""
    os.environ.update(environment(""))
    from qgis.core import QgsApplication, QgsEllipsoidUtils

    application = QgsApplication([], False)
    application.initQgis()
    QgsEllipsoidUtils.definitions()  # QGIS 3.44 loses its ellipsoids when the thread that first asked for them ends.
    sys.path.append(QgsApplication.pkgDataPath() + "/python/plugins")
    from processing.core.Processing import Processing

    Processing.initialize()
    plugin = changemap.classFactory(None)
    plugin.initProcessing()
    gc.freeze()  # QGIS's many objects last to the end, and would slow every collection.
    return application, plugin


def provider():
    return start()[0].processingRegistry().providerById("changemap")


def run(algorithm, feedback=None, context=None, **parameters):
    """The results, and under "log" what the algorithm said."""
    start()
    import processing
    from qgis.core import QgsProcessingFeedback

    feedback = feedback or QgsProcessingFeedback()
    parameters = {name: str(value) if isinstance(value, Path) else value for name, value in parameters.items()}
    results = processing.run(f"changemap:{algorithm}", parameters, feedback=feedback, context=context)
    return {**results, "log": feedback.textLog()}


def detect(algorithm, before, after, **parameters):
    return read(run(algorithm, BEFORE=before, AFTER=after, OUTPUT=fresh(), **parameters)["OUTPUT"])


def refused(words, algorithm, **parameters):
    """The run fails with a message that holds all the words, and no traceback."""
    start()
    from qgis.core import QgsProcessingException

    with pytest.raises(QgsProcessingException) as error:
        run(algorithm, **{"OUTPUT": fresh(), **parameters})
    assert "Traceback" not in str(error.value)
    for word in words:
        assert word in str(error.value)


def features(source):
    from qgis.core import QgsVectorLayer

    layer = QgsVectorLayer(str(source)) if isinstance(source, (str, Path)) else source
    return list(layer.getFeatures())


class Headless:
    """`qgis_process` with the one plugin in `plugins` enabled."""

    program = shutil.which("qgis_process.bin", path=PROGRAMS) or "qgis_process"

    def __init__(self, plugins, **variables):
        self.environment = {**os.environ, **environment(plugins), **variables}
        # As "plugins enable" would, which `make run` tests. That takes one more start of QGIS.
        settings = Path(self.environment["QGIS_CUSTOM_CONFIG_PATH"], "profiles/default/QGIS/QGIS3.ini")
        settings.parent.mkdir(parents=True)
        settings.write_text(f"[PythonPlugins]\n{next(Path(plugins).iterdir()).name}=true\n")

    def call(self, *arguments):
        return subprocess.run(
            [self.program, *arguments], env=self.environment, capture_output=True, text=True, timeout=200
        )

    def attempt(self, algorithm, parameters):
        return self.call("--json", "run", algorithm, "--", *(f"{name}={value}" for name, value in parameters.items()))

    def run(self, algorithm, parameters):
        done = self.attempt(algorithm, parameters)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["results"]


@lru_cache
def headless():
    return Headless(linked())
