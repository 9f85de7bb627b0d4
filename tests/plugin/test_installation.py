"""Each way to install ChangeMap, ending in a real change map; and running without the optional packages."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import package
import pytest
from files import ROOT, fresh, read, write
from host import Headless, refused, start
from scenes import kappa, landscape

pytestmark = pytest.mark.slow

B, A, TRUTH = landscape(96, 96)
IMAGES = {"BEFORE": write(B), "AFTER": write(A)}
IN_CONDA = Path(sys.base_prefix, "conda-meta").is_dir()


def succeed(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_zip_installs_in_the_desktop_where_its_dialogs_and_panels_work(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    assert "ran to its end" in succeed("bash", ROOT / "tools/desktop.sh", Path(__file__).with_name("in_desktop.py"))


@pytest.fixture(scope="module")
def unpacked():
    """Build the zip, and return the folder that it is unpacked in."""
    folder = fresh().parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REPOSITORY", "given at release")
        shutil.unpack_archive(package.pack(folder, folder), folder / "unpacked")
    return folder / "unpacked"


def test_the_zip_holds_only_what_runs_and_its_terms(unpacked):
    names = [path.relative_to(unpacked) for path in unpacked.rglob("*") if path.is_file()]
    assert next(unpacked.parent.glob("*.zip")).stat().st_size < 20e6  # The plugin repository takes 25 MB.
    assert b"repository=given at release" in (unpacked / "changemap/metadata.txt").read_bytes()
    assert {name.suffix for name in names if name.parts[1] == "docs"} == {".png", ".jpg"}
    assert {name.suffix for name in names if name.parts[1] == "help"} == {".html", ".css"}
    names = [name for name in names if name.parts[1] not in ("docs", "help")]
    assert {name.suffix for name in names} <= {".py", ".svg", ".json", ".model3", ".txt", ".md", ".qm", ""}
    assert not {name.parts[1] for name in names} & {"tests", "tools"}
    assert {Path("changemap", name) for name in ("LICENSE", "NOTICE", "MODEL_CARD.md")} <= set(names)


def test_the_links_and_pictures_of_the_manual_in_the_zip_stay_in_it(unpacked):
    pages = {page: page.read_text("utf-8") for page in (unpacked / "changemap/help").rglob("*.html")}
    links = [(page, link) for page, text in pages.items() for link in re.findall(r'(?:href|src)="([^"]*)"', text)]
    assert len(links) > 200
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = (page.parent / path).resolve() if path else page
        assert target.is_file(), (page, link)
        assert not anchor or f'id="{anchor}"' in target.read_text("utf-8"), (page, link)


def test_the_zip_passes_bandit(unpacked):
    succeed(sys.executable, "-m", "bandit", "-qr", unpacked)


def test_the_zip_passes_detect_secrets(unpacked):
    """The scan exits with 0 whatever it finds, and may skip folders, so a planted secret shows that it has run."""
    folder = shutil.copytree(unpacked, fresh("scanned"))
    (folder / "changemap/planted.py").write_text("# ftp://name:word@localhost\n")
    found = succeed(sys.executable, "-m", "detect_secrets", "scan", "--all-files", "--no-verify", ".", cwd=folder)
    assert list(json.loads(found)["results"]) == ["changemap/planted.py"]


def test_make_run_maps_given_images_under_any_name():
    results = fresh("my results")
    after = write(A, "l'été 2.tif")
    output = succeed("make", "run", f"BEFORE={IMAGES['BEFORE']}", f"AFTER={after}", f"RESULTS={results}", cwd=ROOT)
    assert str(results / "report.html") in output
    assert kappa(read(results / "change.tif"), TRUTH) > 0.9


def test_the_wheel_gives_the_api_without_qgis():
    source, target = fresh("any name"), fresh("site")
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "dist", "results"))
    succeed(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", target, source)
    with zipfile.ZipFile(next(target.glob("*.whl"))) as wheel:
        wheel.extractall(target)
    patterns = "core/**/*.py", "rasters/**/*.py", "tasks/**/*.py", "core/methods/weights/*.json"
    needed = [file.relative_to(ROOT) for pattern in patterns for file in ROOT.glob(pattern)]
    assert [file for file in needed if not (target / "changemap" / file).is_file()] == []
    script = "import sys; sys.modules['qgis'] = None; import changemap; changemap.detect_files(*sys.argv[1:])"
    succeed(sys.executable, "-c", script, *IMAGES.values(), target / "change.tif", cwd=target)
    assert kappa(read(target / "change.tif"), TRUTH) > 0.9


def without(*modules):
    """Return a `qgis_process` in which these packages cannot be imported, nor the panels' code."""
    folder = fresh().parent
    for module in modules:
        (folder / f"{module}.py").write_text("raise ImportError('not installed')")
    plugin = fresh("changemap")
    plugin.mkdir()
    for name in {pattern.split("/")[0] for pattern in package.SHIPPED} - {"gui"}:
        (plugin / name).symlink_to(ROOT / name)
    return Headless(plugin.parent, PYTHONPATH=str(folder))


def test_five_main_detectors_need_only_scipy_and_the_others_say_what_to_install():
    bare = without("sklearn", "skimage", "matplotlib", "distributed", "dask", "threadpoolctl")
    table = fresh("table.geojson")
    bare.run("changemap:compare", {**IMAGES, "DETECTORS": "0,1,2,3,4,5,11", "OUTPUT": fresh(), "TABLE": table})
    rows = {row["properties"]["detector"]: row["properties"] for row in json.loads(table.read_text())["features"]}
    assert [name for name, row in rows.items() if row["pixels"]] == [
        "auto",
        "pcakmeans",
        "randomwalk",
        "luminancesaturation",
        "dtcwtmrf",
    ]
    assert ("conda-forge scikit-learn'" if IN_CONDA else "apt install python3-sklearn'") in rows["morphologicalsvm"][
        "remarks"
    ]
    assert "scikit-learn, scikit-image" in rows["objectsvm"]["remarks"]


@pytest.mark.parametrize(
    ("extra", "needed"),
    [({"REPORT": fresh("r.html")}, "matplotlib"), ({"SCHEDULER": "tcp://127.0.0.1:1"}, "distributed")],
)
def test_an_option_that_lacks_its_package_says_so(extra, needed, monkeypatch):
    start()
    for name in {needed, *(name for name in sys.modules if name.startswith(f"{needed}."))}:
        monkeypatch.setitem(sys.modules, name, None)
    refused(["[missing-package]", f": {needed}."], "auto", **IMAGES, **extra)


def test_without_scipy_the_provider_loads_and_explains():
    done = without("scipy").attempt("changemap:auto", {**IMAGES, "OUTPUT": fresh()})
    assert ("conda-forge scipy'" if IN_CONDA else "python3-scipy") in done.stderr
    assert "Traceback" not in done.stderr
