"""Outputs appear together or not at all, and never take the place of what a run reads."""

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


def packed(kind):
    archive = fresh(f"images.{kind}")
    if kind == "gz":
        archive.write_bytes(gzip.compress(IMAGE.read_bytes()))
    else:
        with (zipfile.ZipFile if kind == "zip" else tarfile.open)(archive, "w") as files:
            (files.write if kind == "zip" else files.add)(IMAGE, "in/a.tif")
    return archive


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("zip", "/vsizip/{}/in/a.tif"),
        ("zip", "/vsizip/{{{}}}/in/a.tif"),
        ("tar", "/vsitar/{}/in/a.tif"),
        ("gz", "/vsigzip/{}"),
    ],
)
@pytest.mark.parametrize("through_vrt", [False, True])
def test_the_archive_behind_an_input_is_an_input(kind, form, through_vrt):
    archive = packed(kind)
    path = str(translated(form.format(archive), "a.vrt", format="VRT")) if through_vrt else form.format(archive)
    with raises("output-is-input"):
        Transaction([Source(path)]).add_file(str(archive))


def test_a_shapefiles_parts_are_inputs_and_outputs_with_it():
    shapes = fresh("area.shp")
    for part in (".shp", ".dbf"):
        shapes.with_suffix(part).touch()
    for read, written in ((".shp", ".dbf"), (".dbf", ".shp")):
        with raises("output-is-input"):
            Transaction([], [str(shapes.with_suffix(read))]).add_file(str(shapes.with_suffix(written)))


def test_files_are_told_apart_on_a_drive_that_numbers_all_of_them_0(monkeypatch):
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
            draft = transaction.add_raster(str(folder / name))
            for path in (draft, f"{draft}.aux.xml"):
                Path(path).write_text("new")
        before_commit()


def test_a_later_rename_that_fails_brings_back_the_earlier_files_and_removes_the_new():
    folder = earlier_files()
    earlier = contents(folder)
    with raises("output-not-writable"):
        replace_files(folder, ["a.tif", "new.tif", "blocked.tif"], (folder / "blocked.tif").mkdir)
    assert contents(folder) == {**earlier, "blocked.tif": False}


def fail_renames(monkeypatch, error, is_failing):
    """A file that another program holds cannot be renamed on Windows, which has no match on Linux."""
    replace, calls = Path.replace, []

    def failing(source, target):
        calls.append(source)
        if is_failing(len(calls)):
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)


@pytest.mark.parametrize("step", range(1, 9))
def test_an_interrupt_at_any_rename_brings_back_the_earlier_files(step, monkeypatch):
    folder = earlier_files()
    earlier = contents(folder)
    fail_renames(monkeypatch, KeyboardInterrupt(), lambda call: call == step)
    with pytest.raises(KeyboardInterrupt):
        replace_files(folder, ["a.tif", "b.tif"])
    assert contents(folder) == earlier


def test_earlier_files_that_cannot_be_brought_back_are_kept_and_their_place_is_told(monkeypatch):
    folder = earlier_files()
    fail_renames(monkeypatch, PermissionError(13, "Access is denied"), lambda call: call > 4)
    with raises("rollback-failed", "Access is denied") as error:
        replace_files(folder, ["a.tif", "b.tif"])
    (kept,) = folder.glob(".*/earlier")
    assert str(kept) in str(error.value)
    assert contents(kept) == dict.fromkeys(["a.tif", "a.tif.aux.xml", "a.tif.ovr"], "old")
