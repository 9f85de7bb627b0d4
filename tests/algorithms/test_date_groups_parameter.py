"""DATE_GROUPS as a parameter of the algorithms."""

import numpy as np
import pytest
from files import TRANSFORM, fresh, write
from host import provider, refused, run
from osgeo import gdal
from tiny import inputs_of


@pytest.mark.parametrize("algorithm", ["auto", "burn", "flood", "vegetationloss"])
def test_the_raster_is_read_recorded_and_protected(algorithm):
    groups = write(np.eye(2, dtype="u1"), "days.tif", transform=(TRANSFORM[0], 200, 0, TRANSFORM[3], 0, -200))
    inputs = {**inputs_of(provider().algorithm(algorithm)), "DATE_GROUPS": groups}
    results = run(algorithm, OUTPUT=fresh(), **inputs)
    assert "'days.tif': 2" in results["log"]
    assert gdal.Open(results["OUTPUT"]).GetMetadataItem("CHANGEMAP_DATE_GROUPS") == str(groups)
    refused(["[output-is-input]", "days.tif"], algorithm, OUTPUT=groups, **inputs)
