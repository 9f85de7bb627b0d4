"""What releases saved still opens: 1.0.0 wrote format_1 from a synthetic pair, and 1.1.0 drew format_2 on its map."""

import shutil
from pathlib import Path

import pytest
from files import box, fresh, vector, write
from host import features, run, start
from scenes import landscape

STORED = Path(__file__).parent / "format_1"


def test_a_map_and_its_score_go_into_the_analyse_tools():
    change, score = str(STORED / "change.tif"), str(STORED / "score.tif")
    rows = features(run("polygons", INPUT=change, SCORE=score, OUTPUT=fresh("p.gpkg"))["OUTPUT"])
    assert sum(row["pixels"] for row in rows) == 1069
    assert max(row["mean_score"] for row in rows) > 1
    assert run("accuracy", INPUT=change, REFERENCE=change)["TRUE_CHANGED"] == 1069


def test_points_give_what_their_release_gave_and_are_drawn_again_by_their_seed():
    change, points = (
        str(STORED / "change.tif"),
        shutil.copy(STORED.with_name("format_2") / "points.gpkg", fresh("p.gpkg")),
    )
    released = {
        "KAPPA": 0.786837,
        "ESTIMATED_AREA": 111329.6,
        "ESTIMATED_AREA_LOW": 86695.7,
        "ESTIMATED_AREA_HIGH": 142079.3,
    }
    results = run("accuracy", INPUT=change, REFERENCE_FEATURES=points)
    assert {name: results[name] for name in released} == pytest.approx(released, rel=1e-6)
    assert "assumed" in results["log"]
    again = run("samplepoints", INPUT=change, SIZE=60, OUTPUT=fresh("p.gpkg"))["OUTPUT"]
    old, new = ({point["id"]: point.geometry().asWkt() for point in features(path)} for path in (points, again))
    assert old == new


@pytest.mark.parametrize("file", ["detect_polygons.model3", "detect_assess.model3"])
def test_a_model_opens_and_runs(file):
    start()
    import processing
    from qgis.core import QgsProcessingModelAlgorithm

    model, (before, after, truth) = QgsProcessingModelAlgorithm(), landscape(128, 144)
    assert model.fromFile(str(STORED / file))
    assert model.validate()[0]
    outputs = {
        output.name(): str(fresh(f"result.{output.defaultFileExtension()}"))
        for output in model.destinationParameterDefinitions()
    }
    images = {name: str(write(image)) for name, image in zip(("BEFORE", "AFTER", "REFERENCE"), (before, after, truth))}
    processing.run(
        model, {**images, **outputs, "AREA": str(vector((box(0, 0, 120, 140), 1))), "MASK": str(write(truth & False))}
    )
    assert all(Path(path).stat().st_size for path in outputs.values())
