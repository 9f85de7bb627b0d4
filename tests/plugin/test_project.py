"""The promises that the project makes about its interface and its manual."""

import configparser
import dataclasses
import datetime
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from files import ROOT, linked, point, read, vector
from host import headless, provider, run, start
from scenes import covered, disc, kappa
from stac_stand_in import SCL_CLEAR, Scene, serve

import changemap
from changemap.core.series import datacube

INTERFACE = Path(__file__).with_name("interface.txt")


def interface():
    """Yield the lines of interface.txt as the code defines them."""
    for algorithm in provider().algorithms():
        name = algorithm.name()
        for parameter in algorithm.parameterDefinitions():
            optional = parameter.flags() & type(parameter).Flag.FlagOptional or parameter.defaultValue() is not None
            yield f"{name} takes {parameter.name()}: {parameter.type()}{'' if optional else ', required'}"
            for index, option in enumerate(parameter.options() if parameter.type() == "enum" else ()):
                yield f"{name} takes {parameter.name()}={index}: {option}"
        yield from (f"{name} gives {output.name()}" for output in algorithm.outputDefinitions())
    for name in changemap.__all__:
        value = getattr(changemap, name)
        yield f"python {name}"
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            for index, parameter in enumerate(inspect.signature(value).parameters.values()):
                position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"place {index}"
                required = ", required" if parameter.default is parameter.empty else ""
                yield f"python {name} takes {parameter.name}: {position}{required}"


def test_the_public_interface_is_as_pinned():
    """Scripts and models rely on every line of interface.txt: add lines, but never change or remove one."""
    pinned, actual = set(INTERFACE.read_text("utf-8").splitlines()), set(interface())
    assert sorted(pinned - actual) == [], "this breaks a promise"
    assert sorted(actual - pinned) == [], "add these to interface.txt"


def test_the_metadata_have_the_version_and_its_changelog():
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "metadata.txt")
    assert metadata["general"]["version"] == changemap.__version__
    latest = (ROOT / "CHANGELOG.md").read_text("utf-8").split("\n## ")[1]
    assert latest.split()[0] == changemap.__version__
    assert metadata["general"]["changelog"].split() == latest.replace("`", "").split()


def test_every_parameter_has_help_and_detectors_show_few():
    for algorithm in (algorithm for algorithm in provider().algorithms() if algorithm.name().isalpha()):
        parameters = algorithm.parameterDefinitions()
        assert all(parameter.help() for parameter in parameters), algorithm.name()
        shown = [p for p in parameters if not (p.isDestination() or p.flags() & type(p).Flag.FlagAdvanced)]
        shown = [p for p in shown if p.name() != "LITERAL"]  # A paper's dialog must also show which form runs.
        assert len(shown) <= 6 or algorithm.groupId() == "analyse", algorithm.name()


def test_the_provider_settings_reach_a_run():
    start()
    from processing.core.ProcessingConfig import ProcessingConfig

    from changemap.algorithms.framework import provider_settings

    try:
        ProcessingConfig.setSettingValue(provider_settings.THREADS_KEY, 3)
        ProcessingConfig.setSettingValue(provider_settings.MEMORY_KEY, 200)
        assert (provider_settings.threads(), provider_settings.memory_mb()) == (3, 200)
    finally:
        ProcessingConfig.setSettingValue(provider_settings.THREADS_KEY, 0)
        ProcessingConfig.setSettingValue(provider_settings.MEMORY_KEY, provider_settings.DEFAULT_MEMORY_MB)


def test_the_parameter_reference_is_current():
    start()
    import reference

    assert (ROOT / "docs/parameters.md").read_text("utf-8") == reference.render_reference(provider()), (
        "run: make reference"
    )


def test_the_reference_describes_a_shared_parameter_once_and_gives_a_differing_default():
    page = (ROOT / "docs/parameters.md").read_text("utf-8")
    sections = {text.split("`")[1]: text for text in page.split("\n## ")[2:]}
    items = re.findall("^- `.*", page, re.M)
    assert len(set(items)) == len(items) > 100
    assert "`COREGISTER` (default true)" in sections["auto"]
    assert "COREGISTER" not in sections["pcakmeans"]
    for name, text in sections.items():
        own_and_common = text + page.split("\n## ")[1] * ("[these parameters]" in text)
        parameters = provider().algorithm(name).parameterDefinitions()
        assert [one.name() for one in parameters if f"`{one.name()}`" not in own_and_common] == [], name


def test_the_html_manual_is_current():
    import manual

    shipped = {path: path.read_text("utf-8") for path in manual.FOLDER.rglob("*") if path.is_file()}
    assert shipped == manual.render_manual(), "run: make manual"


def test_every_help_button_leads_to_a_heading_of_the_manual():
    start()
    from qgis.PyQt.QtCore import QUrl

    for algorithm in provider().algorithms():
        url = QUrl(algorithm.create().helpUrl())
        page = Path(url.toLocalFile()).read_text("utf-8")
        assert f' id="{url.fragment()}' in page, algorithm.name()


def test_dialogs_write_the_classes_and_the_report_by_default():
    for name, output in ("burn", "SEVERITY"), ("flood", "CLASSES"), ("refine", "SEVERITY"), ("series", "DATE"):
        algorithm = provider().algorithm(name)
        assert algorithm.parameterDefinition(output).createByDefault()
        assert algorithm.parameterDefinition("REPORT").createByDefault()


def heading_anchors(markdown):
    """Return the anchors that GitHub gives to the headings of a Markdown page."""
    prose = re.sub(r"^```.*?^```", "", markdown, flags=re.M | re.S)
    anchors = []
    for heading in re.findall(r"^#{1,6} +(.*?) *$", prose, re.M):
        text = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", heading)
        slug = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
        anchor = slug
        repeats = 0
        while anchor in anchors:
            repeats += 1
            anchor = f"{slug}-{repeats}"
        anchors.append(anchor)
    return anchors


def test_heading_anchors_follow_githubs_rule():
    page = "# 3. Fit `auto`: co-register\n```sh\n# a comment\n```\n## Limits\n### Limits\n## A [link](a.md)\n"
    assert heading_anchors(page) == ["3-fit-auto-co-register", "limits", "limits-1", "a-link"]


def test_the_manuals_links_lead_to_existing_files_and_headings():
    broken = []
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")):
        for link in re.findall(r"\]\(([^)]+)\)", page.read_text("utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in heading_anchors(target.read_text("utf-8"))):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []


@pytest.mark.slow
def test_the_manuals_commands_and_python_examples_run(monkeypatch):
    page, folder = (ROOT / "docs/automation.md").read_text("utf-8"), linked()
    (commands,), (script,) = (re.findall(f"```{language}\n(.*?)```", page, re.S) for language in ("sh", "python"))
    monkeypatch.chdir(folder)
    for name in "_MIN_CELLS", "_SAMPLE_BAND_CELLS":  # A quicker fit of the series, whose map is not judged here
        monkeypatch.setattr(datacube, name, 16)
    vector((point(5, 5), "changed")).rename(folder / "examples.geojson")
    *steps, last = (shlex.split(command)[1:] for command in commands.splitlines())
    for words in steps:  # In this process, which has QGIS loaded
        algorithm, _, *settings = words[words.index("run") + 1 :]
        values = dict(setting.split("=") for setting in settings)
        # Full paths: QGIS saves a layer's statistics when it closes it, by which time the working folder is another.
        files = {name: folder / value for name, value in values.items() if Path(value).suffix[1:].isalpha()}
        run(algorithm.removeprefix("changemap:"), **(values | files))
    headless().call(*last).check_returncode()
    written = {path.name for path in folder.iterdir()}
    assert {"corrected.tif", "patches.gpkg", "years.xlsx", "agreement.tif", "report.html"} <= written
    printed = subprocess.run([sys.executable, "-c", script], cwd=folder, check=True, capture_output=True).stdout
    assert int(printed.split()[-1]) == pytest.approx(40 * 40, rel=0.1)


@pytest.mark.slow
def test_the_readmes_commands_lead_from_a_place_and_a_date_to_a_sheet(monkeypatch, tmp_path):
    (commands,) = re.findall("```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    lines = commands.replace("\\\n", "").splitlines()
    enabling, mapping, printing = (shlex.split(line)[1:] for line in lines)
    assert enabling == ["plugins", "enable", "changemap"]
    fire = disc(0.2, 160)
    images = {1: covered(1, side=len(fire)), 16: covered(2, (fire, "burn"), side=len(fire))}
    names = "red", "green", "blue", "nir", "swir16", "swir22"
    place = np.full(fire.shape, SCL_CLEAR), 32634, (705_000, 4_302_000)  # A clear part of the README's extent
    scenes = [
        Scene(datetime.datetime(2021, 8, day, 9), dict(zip(names, image / 1e4)), *place)
        for day, image in images.items()
    ]
    monkeypatch.chdir(tmp_path)
    with serve(scenes) as stand_in:
        headless().call(*mapping, f"CATALOGUE={stand_in.url}").check_returncode()
    printed = headless().call(*printing)
    assert "Background: 'after.tif'" in printed.stdout
    change = read("change.tif")
    assert kappa(change[change != 255].reshape(fire.shape), fire) > 0.9
    text = subprocess.run(["pdftotext", "sheet.pdf", "-"], check=True, capture_output=True, text=True).stdout
    assert all(words in text for words in ("Fire on Evia", "High severity", "2021-08-16"))


def test_mapping_from_a_place_and_a_date_comes_first_in_the_toolbox():
    assert min(provider().algorithms(), key=lambda entry: (entry.group(), entry.displayName())).name() == "mapevent"


def test_the_documented_dask_commands_keep_their_dashboards_local():
    commands = re.findall("dask (?:scheduler|worker) .*", (ROOT / "docs/automation.md").read_text("utf-8"))
    assert ["--dashboard-address 127.0.0.1:" in command for command in commands] == [True, True]


def test_every_setting_of_a_method_is_in_its_dialog():
    start()
    from changemap.algorithms.detectors.registry import DETECTORS

    for detector in DETECTORS:
        assert set(detector.method_parameters) == {field.name for field in dataclasses.fields(detector.method)}
