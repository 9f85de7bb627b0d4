"""Set up a layer of sample points for blind labelling: its attribute form, attribute table and symbols."""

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
from ...core.legends import CHANGE_COLOUR, UNCHANGED_COLOUR, Legend, is_binary_legend

_VISIBLE_FIELDS = ("id", "label")  # The others would reveal the map's class, or are no help in labelling.
_UNLABELLED_COLOUR = "#ff00ff"
_UNSURE_COLOUR = "#f0e442"


def configure_label_form(layer: Any, legend: Legend) -> None:
    """Give the layer a drop-down list of a map's classes, and hide the mapped one in its form, table and symbols."""
    if is_binary_legend(legend):  # Each begins with another letter, so that one key chooses it.
        choices = [("changed", tr("Change"), CHANGE_COLOUR), ("unchanged", tr("No change"), UNCHANGED_COLOUR)]
    else:
        choices = [(entry.key, entry.name, entry.colour or UNCHANGED_COLOUR) for entry in legend]
    choices.append(("unsure", tr("Unsure"), _UNSURE_COLOUR))
    value_map = [{"": QgsValueMapFieldFormatter.NULL_VALUE}, *({name: value} for value, name, _ in choices)]
    _configure_form(layer, value_map)
    _configure_attribute_table(layer)
    if layer.isSpatial():
        entries = (*choices, (None, tr("Not labelled"), _UNLABELLED_COLOUR))
        categories = [QgsRendererCategory(value, _ring_symbol(colour), name) for value, name, colour in entries]
        layer.setRenderer(QgsCategorizedSymbolRenderer("label", categories))


def _configure_form(layer: Any, value_map: list[dict[str, str]]) -> None:
    """Reduce the attribute form to a read-only id and a drop-down list for the label."""
    fields = layer.fields()
    form = layer.editFormConfig()
    for index, name in enumerate(fields.names()):
        if name not in _VISIBLE_FIELDS:
            layer.setEditorWidgetSetup(index, QgsEditorWidgetSetup("Hidden", {}))
    layer.setEditorWidgetSetup(fields.lookupField("id"), QgsEditorWidgetSetup("TextEdit", {}))
    layer.setEditorWidgetSetup(fields.lookupField("label"), QgsEditorWidgetSetup("ValueMap", {"map": value_map}))
    form.setReadOnly(fields.lookupField("id"), True)
    form.setLayout(QgsEditFormConfig.EditorLayout.TabLayout)
    form.clearTabs()
    for name in _VISIBLE_FIELDS:
        form.addTab(QgsAttributeEditorField(name, fields.lookupField(name), None))
    layer.setEditFormConfig(form)


def _configure_attribute_table(layer: Any) -> None:
    """Show only the id and the label, in the random order of the ids, so that stopping early leaves a random sample."""
    table = layer.attributeTableConfig()
    table.update(layer.fields())
    for index, column in enumerate(table.columns()):
        table.setColumnHidden(index, column.name not in _VISIBLE_FIELDS)
    table.setSortExpression('to_int("id")')
    layer.setAttributeTableConfig(table)
    layer.setDisplayExpression("""concat(lpad(to_int("id"), 6, ' '), '  ', "label")""")  # Padded, as it sorts as text


def _ring_symbol(colour: str) -> Any:
    """Return a hollow marker, which leaves the sampled pixel visible."""
    return QgsMarkerSymbol.createSimple(
        {"color": "0,0,0,0", "outline_color": colour, "outline_width": "0.5", "size": "4"}
    )
