"""Names and measures the zones of a map sheet, and writes the layer that draws them."""

from __future__ import annotations

import re

from qgis.core import QgsVectorFileWriter, QgsWkbTypes

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...tasks.class_map import ClassMap
from .feature_overlay import FeatureOverlay
from .feature_writer import FeatureTable
from .inputs import AlgorithmInputs, is_empty
from .sheet_layout import ZoneRow

_MAX_LABELLED_ZONES = 30
_NAME_PATTERN = r"name|nom|naam|nazwa"  # Also finds nombre, nome and NAME_2.


def find_name_field(zones: FeatureOverlay, chosen: str, runner: Runner) -> int | None:
    """Return the index of the field with the zones' names, or None if they have none that could be."""
    names = [field.name() for field in zones.fields]
    if chosen:
        if chosen not in names:
            text = tr("'{0}' has no field '{1}'. Choose one of these (NAME_FIELD): {2}")
            raise ChangeMapError(text.format(zones.layer_name, chosen, ", ".join(names)), "no-such-field")
        return names.index(chosen)
    texts = [field.name() for field in zones.fields if not (field.isNumeric() or field.isDateOrTime())]
    # Of NAME_1, NAME_2 and so on, the last is the zone's own, and the others are those of the regions around it.
    by_level = sorted((name for name in texts if re.fullmatch(r"name_\d|adm\d_(name|en)", name, re.I)), reverse=True)
    named = [name for name in texts if re.search(_NAME_PATTERN, name, re.I)]
    candidates = [name for name in named if name.lower() == "name"] or by_level or named or texts or names
    if not candidates:
        return None
    runner.note(tr("Names of the zones: the field '{0}' (auto-detected)").format(candidates[0]))
    return names.index(candidates[0])


def write_zones(
    zones: FeatureOverlay, name_index: int | None, class_map: ClassMap, path: str, inputs: AlgorithmInputs
) -> list[ZoneRow]:
    """Write the zones that touch the map, and return them with the most changed first, and then the least observed."""
    inputs.runner.step(tr("Measuring the zones"), 0.4)
    found = []
    for batch in zones.measure(class_map, inputs.runner, only_change=True):
        for index, (feature, areas) in enumerate(zip(batch.features, batch.amounts.tolist())):
            if batch.is_on_map[index]:
                name = None if name_index is None else feature[name_index]
                label = tr("Zone {0}").format(feature.id()) if is_empty(name) else str(name)
                found.append((ZoneRow(label, *areas), batch.to_multipolygon(index)))
    found.sort(key=lambda entry: (-entry[0].changed, -entry[0].unobserved))
    rows = ((zone.name if rank < _MAX_LABELLED_ZONES else None, shape) for rank, (zone, shape) in enumerate(found))
    table = FeatureTable({"name": str}, rows, zones.crs, QgsWkbTypes.Type.MultiPolygon)
    options = QgsVectorFileWriter.SaveVectorOptions()
    writer = QgsVectorFileWriter.create(path, *table.schema(path), inputs.context.transformContext(), options)
    table.write_to(writer, path)
    return [zone for zone, _ in found]
