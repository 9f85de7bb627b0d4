"""Runs algorithms again with too little room for each of their files in turn; see algorithms/test_full_disk.py."""

import json
import os
import resource

import conftest  # noqa: F401
import numpy as np
from files import fresh, write
from host import provider, run, start
from tiny import inputs_of

FORMATS = "gpkg", "sqlite", "shp", "xlsx", "ods", "geojson", "kml", "gml", "fgb", "csv"
# Detectors and reports are slow, and all write their files by the same code, so a few stand for the others.
DETECTOR_GROUPS, WITH_RASTERS, WITH_REPORT = (
    ("detect", "events", "classic"),
    ("burn", "series"),
    ("accuracy", "compare"),
)
SPECKLES = write(np.random.default_rng(0).random((60, 60)) < 0.2)  # Their polygons outgrow the scratch files.


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def outcome(algorithm, parameters, limit):
    from qgis.core import QgsProcessingException

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        run(algorithm, **parameters)
    except QgsProcessingException as error:
        return str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    return "success"


def too_little_for(file):
    """Sizes vary a little between runs, and a database's by whole pages."""
    return file.stat().st_size - (8192 if file.suffix in (".gpkg", ".sqlite") else 64)


def faults(algorithm, inputs, outputs, is_replacing=True):
    """A run that cannot write one of its files must say so, and leave the folder as it was."""
    folder = fresh().parent
    parameters = {**inputs, **{name: folder / file for name, file in outputs.items()}}
    run(algorithm, **parameters)
    # A style file that is there already is not written again.
    sizes = sorted(too_little_for(file) for file in folder.iterdir() if file.suffix != ".qml" or not is_replacing)
    if not is_replacing:
        for file in list(folder.iterdir()):
            file.unlink()
    earlier = contents(folder)
    for limit in sorted({sizes[-1] // 2, sizes[-1], *(size for size in sizes if size > 1000)}):
        message = outcome(algorithm, parameters, limit)
        if "free space" not in message or "Traceback" in message or contents(folder) != earlier:
            yield f"{algorithm} to {', '.join(outputs.values())} within {limit} bytes: {message}"
            break


def series_folder_faults():
    """`fetchseries` writes nothing that it has already, so it runs into a new folder, first without room."""
    folder = fresh("series")
    parameters = {**inputs_of(provider().algorithm("fetchseries")), "FOLDER": folder}
    for limit in 100, 20_000:
        message = outcome("fetchseries", parameters, limit)
        if "free space" not in message or "Traceback" in message or list(folder.glob("*.tif*")):
            yield f"fetchseries within {limit} bytes: {message}"
    assert run("fetchseries", **parameters)["NEW_DATES"] == 1


def cases():
    for algorithm in provider().algorithms():
        name, left_out = algorithm.name(), ("SERIES",) if algorithm.name() in WITH_REPORT else ("SERIES", "REPORT")
        is_chosen = algorithm.groupId() not in DETECTOR_GROUPS or name in WITH_RASTERS
        if name.isalpha() and is_chosen and name != "fetchseries":
            wanted = [one for one in algorithm.destinationParameterDefinitions() if one.name() not in left_out]
            files = {one.name(): f"{one.name()}.{one.defaultFileExtension()}" for one in wanted}
            yield name, inputs_of(algorithm), files
    for extension in FORMATS:
        yield "samplepoints", {"INPUT": SPECKLES, "SIZE": 400}, {"OUTPUT": f"points.{extension}"}
    for extension in ("gpkg", "sqlite"):
        yield "samplepoints", {"INPUT": SPECKLES, "SIZE": 400}, {"OUTPUT": f"new.{extension}"}, False
    yield "samplepoints", {"INPUT": SPECKLES, "SIZE": 10}, {"OUTPUT": "smaller_than_its_style.csv"}, False
    yield "mapsheet", {"INPUT": SPECKLES}, {"OUTPUT": "sheet.png"}
    for extension in ("geojson", "kml"):
        yield "polygons", {"INPUT": SPECKLES}, {"OUTPUT": f"patches.{extension}"}


if __name__ == "__main__":
    start()
    print(json.dumps([*(fault for case in cases() for fault in faults(*case)), *series_folder_faults()]), flush=True)
    os._exit(0)  # QGIS can crash while the interpreter shuts down.
