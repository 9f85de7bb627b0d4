"""Makes the README's two pictures from the synthetic sample. Run by desktop.sh."""

from __future__ import annotations

from typing import Any

from desktop import drive, layer_named, open_dialog, run_dialog
from package import ROOT
from qgis.core import QgsMapRendererSequentialJob, QgsMapSettings
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtGui import QColor, QImage, QPainter
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QSplitter

SIDE, GAP, CAPTION = 400, 8, 26


def rendered(*layers: Any) -> Any:
    settings = QgsMapSettings()
    settings.setLayers(list(layers))
    settings.setExtent(layers[0].extent())
    settings.setOutputSize(QSize(SIDE, SIDE))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    return job.renderedImage()


def take_pictures() -> None:
    folder = ROOT / "docs" / "pictures"
    folder.mkdir(exist_ok=True)
    run_dialog(open_dialog("sample"))
    before, after = layer_named("Sample before"), layer_named("Sample after")
    dialog = open_dialog("auto", BEFORE=before.id(), AFTER=after.id())
    dialog.resize(940, 690)
    dialog.findChild(QSplitter).setSizes([600, 340])
    QTest.qWait(500)
    dialog.grab().save(str(folder / "dialog.png"))
    run_dialog(dialog)

    panels = {"Before (synthetic)": rendered(before), "After (synthetic)": rendered(after)}
    after.hueSaturationFilter().setSaturation(-100)
    after.renderer().setOpacity(0.45)
    panels["Change found"] = rendered(layer_named("Change map"), after)
    picture = QImage(3 * SIDE + 2 * GAP, SIDE + CAPTION, QImage.Format.Format_RGB32)
    picture.fill(QColor("white"))
    painter = QPainter(picture)
    for index, (caption, panel) in enumerate(panels.items()):
        painter.drawImage(index * (SIDE + GAP), 0, panel)
        painter.drawText(index * (SIDE + GAP), SIDE + 19, caption)
    painter.end()
    picture.save(str(folder / "result.jpg"), quality=88)


drive(take_pictures)
