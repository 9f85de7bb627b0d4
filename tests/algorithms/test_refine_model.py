"""Saved models in `changemap:refine` and `refine_files`, on synthetic tiles."""

import json
import shutil

import numpy as np
import pytest
from codes import codes, raises
from files import TRANSFORM, box, fresh, named, point, read, vector, warped, write
from host import refused, run
from osgeo import gdal
from two_tiles import tile

from changemap import refine_files

FIRST, SECOND = tile(0), tile(1)
NAMES = ["red", "green", "blue"]
ELSEWHERE = (TRANSFORM[0] + 5000, *TRANSFORM[1:])


def files(source, names=NAMES, select=lambda image: image, **options):
    before, after = (named(select(image), names, **options) for image in source[:2])
    return {"BEFORE": before, "AFTER": after, "INPUT": write(source.change, **options)}


def examples(clicks):
    return vector(*((point(row, column), label) for row, column, label in clicks))


def applied(model, inputs):
    output = fresh()
    summary = refine_files(*inputs.values(), None, output, model=model)
    return read(output), codes(summary.warnings)


FIRST_FILES, SECOND_FILES = files(FIRST), files(SECOND, transform=ELSEWHERE)
EXAMPLES = examples(FIRST.clicks(2, 0) + FIRST.clicks(1, 1)[:2])


@pytest.fixture(scope="module")
def trained():
    return run(
        "refine", **FIRST_FILES, EXAMPLES=EXAMPLES, COREGISTER=False, OUTPUT=fresh(), SAVED_MODEL=fresh("m.json")
    )


@pytest.fixture(scope="module")
def model(trained):
    return trained["SAVED_MODEL"]


@pytest.fixture(scope="module")
def expected(model):
    return applied(model, SECOND_FILES)[0]


def test_a_model_serves_a_tile_that_its_examples_lie_off(model, expected):
    refused(["[no-usable-examples]", "SAVED_MODEL"], "refine", **SECOND_FILES, EXAMPLES=EXAMPLES)
    results = run("refine", **SECOND_FILES, MODEL=model, EXAMPLES=vector(), OUTPUT=fresh())
    _, roofs, fields = SECOND.shares(read(results["OUTPUT"]))
    assert (roofs > 0.9, fields < 0.1, results["EXAMPLES_USED"]) == (True, True, 0)
    assert (read(results["OUTPUT"]) == expected).all()
    assert gdal.Open(results["OUTPUT"]).GetMetadata()["CHANGEMAP_MODEL"] == model


def test_a_model_states_its_images_and_holds_no_path(model):
    with open(model) as file:
        text = file.read()
    document = json.loads(text)
    assert (document["format_version"], document["pixel_size_metres"]) == (1, pytest.approx(10, rel=0.01))
    assert [(image["quantity"], image["bands"]) for image in document["images"]] == [("optical", NAMES)] * 2
    assert "/" not in text
    assert ".tif" not in text


def test_bands_are_found_by_role_and_a_stated_scaling_is_applied(model, expected):
    def reordered(image):
        return np.concatenate([image[::-1], image[:1]])

    assert (applied(model, files(SECOND, [*NAMES[::-1], "nir"], reordered))[0] == expected).all()
    scaled, output = files(SECOND, select=lambda image: 100 * image + 1000), fresh()
    refine_files(*scaled.values(), None, output, model=model, before_scaling=(0.01, -10), after_scaling=(0.01, -10))
    assert (read(output) != expected).mean() < 0.001


def test_an_inferred_scaling_is_not_used_as_it_may_differ_between_tiles():
    def digital_numbers(image):
        return (8 * image + 1000).astype("u2")

    names, path, maps = ["B04", "B03", "B02"], fresh("m.json"), [fresh(), fresh()]
    summary = refine_files(*files(FIRST, names, digital_numbers).values(), EXAMPLES, fresh(), saved_model=path)
    assert "0.0001" in str(summary.notes)
    for output, guess in zip(maps, (True, False)):
        refine_files(*files(SECOND, names, digital_numbers).values(), None, output, model=path, guess=guess)
    assert (read(maps[0]) != read(maps[1])).mean() < 0.001


def test_other_bands_and_pixel_sizes_are_refused_with_the_reason(model):
    with raises("model-band-mismatch", "red, green, blue", "nir, red, green"):
        applied(model, files(SECOND, ["nir", "red", "green"]))
    coarse = files(SECOND, transform=(TRANSFORM[0], 30, 0, TRANSFORM[3], 0, -30))
    refused(["[model-pixel-size-mismatch]", "10 m", "30 m"], "refine", **coarse, MODEL=model)
    mercator = {name: warped(path, dstSRS="EPSG:3857") for name, path in SECOND_FILES.items()}
    assert gdal.Open(str(mercator["INPUT"])).GetGeoTransform()[1] > 15  # On the ground it is still 10 m.
    assert applied(model, mercator)[0].any()


def test_a_model_may_be_replaced_by_its_successor_but_by_no_other_output(model):
    own = shutil.copyfile(model, fresh("m.json"))
    refused(["[output-is-input]"], "refine", **SECOND_FILES, MODEL=own, REPORT=own)
    refused(["[model-not-readable]"], "refine", **SECOND_FILES, MODEL=fresh("missing.json"))
    layers = {"EXAMPLES": examples([(20, 20, 0)]), "MORE_EXAMPLES": vector((box(50, 50, 70, 70), 0))}
    results = run("refine", **FIRST_FILES, **layers, MODEL=own, SAVED_MODEL=own, COREGISTER=False, OUTPUT=fresh())
    assert (results["EXAMPLES_USED"], read(results["OUTPUT"])[50:70, 50:70].any()) == (2, False)
    assert json.loads(own.read_text())["maps"] == 2


def test_a_model_from_a_corrected_map_also_learns_the_earlier_corrections(trained):
    again, path = {**FIRST_FILES, "INPUT": trained["OUTPUT"]}, fresh("m.json")
    refine_files(*again.values(), examples([(20, 20, 1)]), fresh(), coregister=False, saved_model=path)
    assert SECOND.shares(applied(path, SECOND_FILES)[0])[2] < 0.1
    orphan = write(FIRST.change, edit=lambda dataset: dataset.SetMetadataItem("CHANGEMAP_EXAMPLES_USED", "1"))
    refused(["[detector-map-missing]"], "refine", **{**again, "INPUT": orphan}, EXAMPLES=EXAMPLES, SAVED_MODEL=path)
    entries = {
        "CHANGEMAP_EXAMPLES_USED": "1",
        "CHANGEMAP_DETECTOR": "auto",
        "CHANGEMAP_INPUT": str(FIRST_FILES["INPUT"]),
    }
    replaced = write(FIRST.change, edit=lambda dataset: dataset.SetMetadata(entries))  # Another map has taken its path.
    refused(["[detector-map-missing]"], "refine", **{**again, "INPUT": replaced}, EXAMPLES=EXAMPLES, SAVED_MODEL=path)
    assert applied(path, again)[1] == ["model-on-corrected-map"]


def test_no_output_replaces_the_maps_and_scores_behind_a_corrected_map():
    images = {name: FIRST_FILES[name] for name in ("BEFORE", "AFTER")}
    original, score, once, twice = write(FIRST.change), write(FIRST.change.astype("f4")), fresh(), fresh()
    run("refine", **images, INPUT=original, SCORE=score, EXAMPLES=EXAMPLES, COREGISTER=False, OUTPUT=once)
    refine_files(*images.values(), once, EXAMPLES, twice, coregister=False)
    for earlier in original, score, once:
        content = earlier.read_bytes()
        refused(["[output-is-input]"], "refine", **images, INPUT=twice, EXAMPLES=EXAMPLES, OUTPUT=earlier)
        with raises("output-is-input"):
            refine_files(*images.values(), twice, EXAMPLES, fresh(), output_score=earlier)
        assert earlier.read_bytes() == content

    original.write_text("damaged")  # Only training a model needs to read it.
    assert refine_files(*images.values(), twice, EXAMPLES, fresh(), coregister=False).examples


def test_a_map_of_another_detector_is_warned_of():
    def map_of(detector, source):
        return write(source.change, edit=lambda dataset: dataset.SetMetadataItem("CHANGEMAP_ALGORITHM", detector))

    first, path = {**FIRST_FILES, "INPUT": map_of("changemap:auto", FIRST)}, fresh("m.json")
    refine_files(*first.values(), EXAMPLES, fresh(), coregister=False, saved_model=path)
    assert applied(path, {**FIRST_FILES, "INPUT": map_of("irmad", FIRST)})[1] == ["model-detector-mismatch"]
