"""The event detectors as algorithms: their bands, their further outputs and the inputs that all detectors take."""

import re

import numpy as np
import pytest
from codes import codes
from downloads import packed, sentinel
from files import box, fresh, named, polygon, read, vector, warped, write
from host import detect, features, refused, run
from scenes import EVENTS, NAMES, covered, disc, kappa

from changemap import Burn, detect_files
from changemap.core.base import messages

PATCH, SPECK = disc(0.15), disc(0.001, centre=(0.1, 0.1))
BANDS = {
    "burn": {"NIR": 4, "SWIR_2": 6, "RED": 1},
    "flood": {"NIR": 4, "SWIR_1": 5, "GREEN": 2},
    "vegetationloss": {"NIR": 4, "RED": 1, "SWIR_1": 5},
}
BEFORE = write(covered(1))


@pytest.mark.parametrize("event", EVENTS)
def test_chosen_bands_serve_with_the_common_parameters(event):
    after, hole = covered(2, (PATCH | SPECK, event)), disc(0.03, centre=(0.85, 0.2))
    refused(["[required-band-missing]", "NIR"], event, BEFORE=BEFORE, AFTER=write(after))
    after[:, :, :12] = 0
    after, report = warped(write(after), dstSRS="EPSG:3035"), fresh("r.html")
    area = vector((box(0, 0, 150, 160), ""))
    change = detect(event, BEFORE, after, MASK=write(hole), AREA=area, MIN_SIZE=60, REPORT=report, **BANDS[event])
    assert (change[hole[:150]] == 255).all()
    assert (change[:, :10] == 255).all()
    assert not (change[SPECK[:150]] == 1).any()
    assert kappa(change, PATCH[:150]) > 0.93
    text = report.read_text("utf-8")
    assert text.count("<img") == 4
    assert "<figcaption>Before (in false colour)" in text
    assert "<td>Co-register images</td><td>yes</td>" in text


def test_the_automatic_detector_takes_chosen_bands_and_can_treat_all_change_alike():
    images = {"BEFORE": write(covered(1)[[5, 3, 0]]), "AFTER": write(covered(2, (PATCH, "burn"))[[5, 3, 0]])}
    report = fresh("r.html")

    def finds_burn(**parameters):
        return "Detected a burnt area:" in run("auto", **images, OUTPUT=fresh(), **parameters)["log"]

    assert finds_burn(SWIR_2=1, NIR=2, RED=3, REPORT=report)
    assert "Detected a burnt area:" in report.read_text("utf-8")
    assert not finds_burn()
    assert not finds_burn(SWIR_2=1, NIR=2, RED=3, WHOLE_EVENTS=False)


def test_severity_follows_key_and_benson_within_the_cleaned_burn():
    before, after = covered(1), covered(2, (PATCH | SPECK, "burn"))
    after = np.where(np.arange(160) > 80, after, 0.55 * after + 0.45 * covered(2)).astype("u2")
    outputs = {"OUTPUT": fresh(), "SEVERITY": fresh(), "DNBR": fresh()}
    results = run("burn", BEFORE=BEFORE, AFTER=write(after), MIN_SIZE=60, **outputs, **BANDS["burn"])
    change, severity, dnbr = map(read, outputs.values())
    earlier, later = ((image[3] - 1.0 * image[5]) / (image[3] + image[5]) for image in (before, after))
    np.testing.assert_allclose(dnbr, earlier - later, atol=0.003)
    assert (severity == change * (1 + np.digitize(dnbr, [0.1, 0.27, 0.44, 0.66]))).all()
    assert results["HIGH_HA"] == pytest.approx((severity == 5).sum() / 100, rel=2e-3)
    assert len(np.unique(severity)) > 2
    summary = detect_files(
        BEFORE,
        write(after),
        fresh(),
        Burn(),
        band_names=["red", "", "", "nir", "", "swir2"],
        classes=fresh(),
        min_size=60,
    )
    assert summary.class_areas["High severity"] == pytest.approx(1e4 * results["HIGH_HA"])


def test_the_hectares_of_each_class_need_no_raster_and_follow_the_users_thresholds():
    images = {"BEFORE": BEFORE, "AFTER": write(covered(2, (PATCH, "burn"))), **BANDS["burn"]}
    results = run("burn", **images, OUTPUT=fresh(), DNBR=fresh(), HIGH_DNBR=0.9)
    burnt_dnbr = read(results["DNBR"])[read(results["OUTPUT"]) == 1]
    assert 0 < results["HIGH_HA"] == pytest.approx((burnt_dnbr >= 0.9).sum() / 100, rel=2e-3)
    assert results["HIGH_HA"] < (burnt_dnbr >= 0.66).sum() / 105
    by_class = [results[f"{name}_HA"] for name in ("VERY_LOW", "LOW", "MODERATE_LOW", "MODERATE_HIGH", "HIGH")]
    assert sum(by_class) == pytest.approx(results["CHANGED_HA"])
    refused(["[unordered-thresholds]", "0.44, 0.3"], "burn", **images, HIGH_DNBR=0.3)


def test_a_corrected_burn_gets_its_severity_with_the_bands_and_thresholds_of_its_map():
    images = {"BEFORE": BEFORE, "AFTER": write(covered(2, (PATCH, "burn")))}
    first = run("burn", **images, **BANDS["burn"], HIGH_DNBR=0.9, OUTPUT=fresh(), DNBR=fresh())
    expected = 1 + np.digitize(read(first["DNBR"]), [0.1, 0.27, 0.44, 0.9])
    change = first["OUTPUT"]
    for example in box(5, 5, 20, 20), box(140, 5, 150, 20):  # The second corrects the corrected map.
        outputs = {name: fresh() for name in ("OUTPUT", "SEVERITY", "CLASSES")}
        results = run("refine", **images, INPUT=change, EXAMPLES=vector((example, "yes")), **outputs)
        change = results["OUTPUT"]
        assert read(change)[10, 10] == 1
        assert (read(results["SEVERITY"]) == read(change) * expected).all()
        assert results["HIGH_HA"] == pytest.approx((read(results["SEVERITY"]) == 5).sum() / 100, rel=2e-3)
        assert not outputs["CLASSES"].exists()


def test_a_report_opens_with_the_hectares_and_the_map_and_counts_only_unobserved_ground_in_the_area():
    cloud, report = np.indices(PATCH.shape)[0] < 10, fresh("r.html")
    area = vector((polygon((0, 0), (0, 160), (160, 0)), ""))
    images = {"BEFORE": BEFORE, "AFTER": write(covered(2, (PATCH, "burn"))), **BANDS["burn"]}
    results = run("burn", **images, MASK=write(cloud), AREA=area, OUTPUT=fresh(), REPORT=report)
    assert results["UNOBSERVED_HA"] == pytest.approx(15.5, rel=0.01)
    opening = report.read_text("utf-8").split("<body>")[1].split("</figure>")[0]
    assert f"High severity</span></td><td>{results['HIGH_HA']:.2f} ha" in opening
    assert f"Not observed</span></td><td>{results['UNOBSERVED_HA']:.2f} ha" in opening
    assert float(re.search(r'width: ([\d.]+)%">500 m<', opening)[1]) == pytest.approx(100 * 500 / 1600, rel=0.01)


def test_severity_is_left_empty_without_reflectance():
    before, after = (write((image // 14).astype("u1")) for image in (covered(1), covered(2, (PATCH, "burn"))))
    results = run("burn", BEFORE=before, AFTER=after, OUTPUT=fresh(), SEVERITY=fresh(), **BANDS["burn"])
    assert (read(results["SEVERITY"]) == 255).all()
    assert results["HIGH_HA"] is None
    assert "[severity-needs-scaling]" in results["log"]
    assert "[severity" not in run("burn", BEFORE=before, AFTER=after, OUTPUT=fresh(), **BANDS["burn"])["log"]


@pytest.mark.parametrize(("bands", "expected"), [(4, ["severity-needs-swir"]), (5, ["severity-from-swir-1"]), (6, [])])
def test_dnbr_from_other_bands_than_its_own_earns_a_warning(bands, expected):
    before, after = (named(image[:bands], NAMES[:bands]) for image in (covered(1), covered(2, (PATCH, "burn"))))
    summary = detect_files(before, after, fresh(), Burn(), dnbr=fresh())
    assert [code for code in codes(summary.warnings) if code.startswith("severity")] == expected


def test_water_is_permanent_new_or_receded():
    permanent, receded = disc(0.04, centre=(0.15, 0.15)), disc(0.04, centre=(0.85, 0.85))
    images = covered(1, (permanent | receded, "lake")), covered(2, (permanent, "lake"), (PATCH, "flood"))
    results = run(
        "flood", BEFORE=write(images[0]), AFTER=write(images[1]), OUTPUT=fresh(), CLASSES=fresh(), **BANDS["flood"]
    )
    assert np.mean(read(results["CLASSES"]) == permanent + 2 * PATCH + 3 * receded) > 0.99


@pytest.mark.parametrize("event", ["burn", "flood"])
@pytest.mark.parametrize("hides", [True, False], ids=["on the event", "beside it"])
def test_a_flag_of_shadow_that_hides_the_event_gives_a_warning(event, hides):
    shadow = disc(0.05, centre=(0.5, 0.5) if hides else (0.15, 0.85))
    flags = np.where(shadow, 23888, 21824).astype("u2")  # Landsat's codes for shadow and for clear land
    before, after = named(covered(1), NAMES), named([*covered(2, (PATCH, event)), flags], [*NAMES, "QA_PIXEL"])
    summary = detect_files(before, after, output := fresh(), EVENTS[event]())
    change = read(output)
    assert (change[shadow] == 255).all()
    assert kappa(change[change < 255], PATCH[change < 255]) > 0.9
    assert ("change-masked-as-shadow" in codes(summary.warnings)) == hides


@pytest.fixture(scope="module")
def sample():
    return run("sample", BEFORE=fresh(), AFTER=fresh(), TRUTH=fresh(), WIDTH=320, HEIGHT=320)


@pytest.mark.parametrize("event", EVENTS)
def test_the_synthetic_sample_holds_each_event(event, sample):
    change = detect(event, sample["BEFORE"], sample["AFTER"]) == 1
    assert change.mean() > 0.01
    assert read(sample["TRUTH"])[change].mean() > 0.9


def test_the_burn_model_goes_from_two_downloads_to_polygons():
    burnt, clear, patches = disc(0.15, 120), np.full((120, 120), 4, "u1"), fresh("burn.gpkg")
    images = (covered(1 + date, (burnt & date, "burn"), side=120)[[2, 1, 0, 3, 4, 5]] / 1e4 for date in (False, True))
    before, after = (
        packed(sentinel(date, scene_classes=clear, bands=image), "zip") for date, image in enumerate(images)
    )
    outputs = {"detect:Burn map": fresh(), "trace:Burnt areas": patches}
    run("Burnt area from two downloads", BEFORE=before, AFTER=after, **outputs)
    assert [row["area_ha"] for row in features(patches)] == [pytest.approx(burnt.sum() / 100, rel=0.05)]


def test_each_class_keeps_its_area_when_a_translation_gives_two_one_name(monkeypatch):
    images = {"BEFORE": BEFORE, "AFTER": write(covered(2, (PATCH, "burn")))}
    untranslated = run("burn", **images, OUTPUT=fresh(), SEVERITY=fresh(), **BANDS["burn"])
    monkeypatch.setattr(messages, "_translate", lambda text: text.replace("Very low severity", "Low severity"))
    translated = run("burn", **images, OUTPUT=fresh(), SEVERITY=fresh(), **BANDS["burn"])
    assert translated["HIGH_HA"] == untranslated["HIGH_HA"] > 0
