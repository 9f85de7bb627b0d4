"""The form in which drawn points are labelled."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsAttributeEditorField,
    QgsCategorizedSymbolRenderer,
    QgsEditFormConfig,
    QgsEditorWidgetSetup,
    QgsMarkerSymbol,
    QgsRendererCategory,
    QgsValueMapFieldFormatter,
)

from ...core.base.messages import tr
from ...core.results import CHANGE_COLOUR, UNCHANGED_COLOUR

_SHOWN = ("id", "label")  # The other columns would give the map's class away, or are of no use to a person.
_UNLABELLED_COLOUR, _UNSURE_COLOUR = "#ff00ff", "#f0e442"


def configure_label_form(layer: Any) -> None:
    """A choice of three labels, and no sign of the map's class in the form, the table or the symbols."""
    # Each begins with another letter, so that one key chooses it.
    choices = (
        ("changed", tr("Change"), CHANGE_COLOUR),
        ("unchanged", tr("No change"), UNCHANGED_COLOUR),
        ("unsure", tr("Unsure"), _UNSURE_COLOUR),
    )
    _set_form(layer, [{"": QgsValueMapFieldFormatter.NULL_VALUE}, *({name: value} for value, name, _ in choices)])
    _set_table(layer)
    if layer.isSpatial():
        kinds = (*choices, (None, tr("Not labelled"), _UNLABELLED_COLOUR))
        categories = [QgsRendererCategory(value, _ring(colour), name) for value, name, colour in kinds]
        layer.setRenderer(QgsCategorizedSymbolRenderer("label", categories))


def _set_form(layer: Any, choices: list[dict[str, str]]) -> None:
    fields, form = layer.fields(), layer.editFormConfig()
    for index, name in enumerate(fields.names()):
        if name not in _SHOWN:
            layer.setEditorWidgetSetup(index, QgsEditorWidgetSetup("Hidden", {}))
    layer.setEditorWidgetSetup(fields.lookupField("id"), QgsEditorWidgetSetup("TextEdit", {}))
    layer.setEditorWidgetSetup(fields.lookupField("label"), QgsEditorWidgetSetup("ValueMap", {"map": choices}))
    form.setReadOnly(fields.lookupField("id"), True)
    form.setLayout(QgsEditFormConfig.EditorLayout.TabLayout)
    form.clearTabs()
    for name in _SHOWN:
        form.addTab(QgsAttributeEditorField(name, fields.lookupField(name), None))
    layer.setEditFormConfig(form)


def _set_table(layer: Any) -> None:
    """In the order of the ids, which is random, so that someone who stops early has labelled a fair part."""
    table = layer.attributeTableConfig()
    table.update(layer.fields())
    for index, column in enumerate(table.columns()):
        table.setColumnHidden(index, column.name not in _SHOWN)
    table.setSortExpression('to_int("id")')
    layer.setAttributeTableConfig(table)
    layer.setDisplayExpression("""concat(lpad(to_int("id"), 6, ' '), '  ', "label")""")  # Sorted as text


def _ring(colour: str) -> Any:
    """It leaves the pixel visible."""
    return QgsMarkerSymbol.createSimple(
        {"color": "0,0,0,0", "outline_color": colour, "outline_width": "0.5", "size": "4"}
    )
