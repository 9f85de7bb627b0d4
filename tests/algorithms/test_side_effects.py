"""A run leaves QGIS as it found it."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from codes import raises
from downloads import landsat, packed
from files import box, fresh, linked, translated, vector, write
from host import run, start
from osgeo import gdal
from providers import netcdf, numbers, planet
from scenes import landscape

from changemap import Threshold, detect_files
from changemap.core.base.windows import Window
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source

B, A, _ = landscape(64, 64)


def still_open(*inputs):
    opened = {Path(os.path.realpath(link)) for link in Path("/proc/self/fd").iterdir()}
    return [file.name for file in opened if {file, *file.parents} & {path.resolve() for path in inputs}]


PAIRS = {
    "GeoTIFFs": lambda: (write(B), write(A)),
    "another format": lambda: [translated(write(image), "a.img") for image in (B, A)],
    "archives": lambda: (packed(landsat(0), "gztar"), packed(landsat(1), "zip")),
    "an order and a NetCDF": lambda: (planet(), netcdf("a.nc", dict(zip(["red", "nir"], numbers()[2:])))),
}


@pytest.mark.parametrize("ending", ["a run", "a refusal"])
@pytest.mark.parametrize("form", PAIRS)
def test_no_input_stays_open_and_no_option_set(form, ending):
    start()
    from qgis.core import QgsProcessingContext, QgsProcessingException
    from qgis.PyQt.QtCore import QCoreApplication, QEvent

    (before, after), context, output = PAIRS[form](), QgsProcessingContext(), fresh()
    area, mask = vector((box(0, 0, 60, 60) if ending == "a run" else box(900, 900, 950, 950), "")), write(B[0] * 0)
    cache = gdal.GetCacheMax()
    with suppress(QgsProcessingException):
        run("threshold", context=context, BEFORE=before, AFTER=after, AREA=area, MASK=mask, OUTPUT=output)
    assert output.exists() == (ending == "a run")
    assert not still_open(before, after, mask)
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)  # QGIS's event loop closes its vector files.
    assert not still_open(area)
    assert gdal.GetCacheMax() == cache
    assert gdal.GetConfigOption("CPL_VSIL_GZIP_WRITE_PROPERTIES") is None


def test_an_error_that_a_script_holds_keeps_no_file_open():
    before, after = write(B), write(A.astype("c8"))
    with raises("complex-values") as held:
        detect_files(before, after, fresh(), Threshold())
    assert held.value.__traceback__
    assert not still_open(before, after)


def test_a_job_that_outlives_its_run_closes_its_file():
    path = Path(shutil.copy(write(B), fresh()))
    raster = Raster(Source(str(path)))
    raster.close()
    raster.read(Window(0, 0, 8, 8))
    assert not still_open(path)


@pytest.mark.slow
def test_the_libraries_that_a_run_loads_leave_the_environment_alone():
    script = f"""
import os, changemap
before = dict(os.environ)
changemap.detect_files({str(write(B))!r}, {str(write(A))!r}, "a.tif", changemap.MorphologicalSvm(), report="a.html")
assert dict(os.environ) == before, set(os.environ) ^ set(before)
"""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("KMP_")}
    subprocess.run([sys.executable, "-c", script], cwd=linked(), env=variables, check=True)
