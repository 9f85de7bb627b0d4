"""Outputs appear together or not at all, and never replace a run's inputs."""

import gzip
import os
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from codes import raises
from files import fresh, translated, write

from changemap.rasters.reading.source import Source
from changemap.rasters.transaction import Transaction, is_same_file

IMAGE = write(np.ones((8, 8), "u1"))


def archived_image(extension):
    archive = fresh(f"images.{extension}")
    if extension == "gz":
        archive.write_bytes(gzip.compress(IMAGE.read_bytes()))
    elif extension == "zip":
        with zipfile.ZipFile(archive, "w") as files:
            files.write(IMAGE, "in/a.tif")
    else:
        with tarfile.open(archive, "w") as files:
            files.add(IMAGE, "in/a.tif")
    return archive


@pytest.mark.parametrize(
    ("extension", "template"),
    [
        ("zip", "/vsizip/{}/in/a.tif"),
        ("zip", "/vsizip/{{{}}}/in/a.tif"),
        ("tar", "/vsitar/{}/in/a.tif"),
        ("gz", "/vsigzip/{}"),
    ],
)
@pytest.mark.parametrize("through_vrt", [False, True])
def test_the_archive_behind_an_input_is_an_input(extension, template, through_vrt):
    archive = archived_image(extension)
    path = str(translated(template.format(archive), "a.vrt", format="VRT")) if through_vrt else template.format(archive)
    with raises("output-is-input"):
        Transaction([Source(path)]).add_file(str(archive))


def test_a_shapefiles_parts_are_inputs_and_outputs_with_it():
    shapes = fresh("area.shp")
    for part in (".shp", ".dbf"):
        shapes.with_suffix(part).touch()
    for read, written in ((".shp", ".dbf"), (".dbf", ".shp")):
        with raises("output-is-input"):
            Transaction([], [str(shapes.with_suffix(read))]).add_file(str(shapes.with_suffix(written)))


def test_a_file_that_several_inputs_share_is_looked_up_once(monkeypatch):
    looked_up = []
    monkeypatch.setattr(
        "changemap.rasters.transaction.list_files_on_disk", lambda path: looked_up.append(path) or {path}
    )
    Transaction([Source(str(IMAGE))] * 3)
    assert looked_up == [str(IMAGE)]


def test_files_are_distinguished_on_a_drive_whose_inodes_are_all_0(monkeypatch):
    other, stat = write(np.ones((8, 8), "u1")), os.stat
    monkeypatch.setattr(os, "stat", lambda *a, **k: os.stat_result([stat(*a, **k)[0], 0, *stat(*a, **k)[2:]]))
    assert not is_same_file(str(IMAGE), str(other))
    assert is_same_file(str(IMAGE), f"{IMAGE.parent}/./{IMAGE.name}")


def earlier_files():
    folder = fresh().parent
    for name in ("a.tif", "a.tif.aux.xml", "a.tif.ovr", "b.tif"):
        (folder / name).write_text("old")
    return folder


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def replace_files(folder, names, before_commit=lambda: None):
    with Transaction() as transaction:
        for name in names:
            staged = transaction.add_raster(str(folder / name))
            for path in (staged, f"{staged}.aux.xml"):
                Path(path).write_text("new")
        before_commit()


def test_a_later_rename_that_fails_restores_the_earlier_files_and_removes_the_new():
    folder = earlier_files()
    earlier = contents(folder)
    with raises("output-not-writable"):
        replace_files(folder, ["a.tif", "new.tif", "blocked.tif"], (folder / "blocked.tif").mkdir)
    assert contents(folder) == {**earlier, "blocked.tif": False}


def fail_renames(monkeypatch, error, is_failing):
    """Simulate Windows, where a file that another program has open cannot be renamed."""
    replace, calls = Path.replace, []

    def failing(source, target):
        calls.append(source)
        if is_failing(len(calls)):
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)


@pytest.mark.parametrize("step", range(1, 9))
def test_an_interrupt_at_any_rename_restores_the_earlier_files(step, monkeypatch):
    folder = earlier_files()
    earlier = contents(folder)
    fail_renames(monkeypatch, KeyboardInterrupt(), lambda call: call == step)
    with pytest.raises(KeyboardInterrupt):
        replace_files(folder, ["a.tif", "b.tif"])
    assert contents(folder) == earlier


def test_earlier_files_that_cannot_be_restored_are_kept_and_their_location_is_reported(monkeypatch):
    folder = earlier_files()
    fail_renames(monkeypatch, PermissionError(13, "Access is denied"), lambda call: call > 4)
    with raises("rollback-failed", "Access is denied") as error:
        replace_files(folder, ["a.tif", "b.tif"])
    (kept,) = folder.glob(".*/earlier")
    assert str(kept) in str(error.value)
    assert contents(kept) == dict.fromkeys(["a.tif", "a.tif.aux.xml", "a.tif.ovr"], "old")
