"""Band roles are identified from the names of bands and files."""

import pytest

from changemap.core.metadata.bands import Band
from changemap.core.metadata.names import assign_roles, identify_sensor


@pytest.mark.parametrize(
    ("names", "file", "roles"),
    [
        ("B2|B3|B4|B8|B12", "", "BLUE GREEN RED NIR SWIR_2"),
        ("B11|B8|B3", "", "SWIR_1 NIR GREEN"),
        ("B04|B8A|SCL", "", "RED NIR aux"),
        ("B1|B2|B3|B4|B5|B7", "", "BLUE GREEN RED NIR SWIR_1 SWIR_2"),
        ("SR_B4|SR_B5|SR_B6|ST_B10|QA_PIXEL|SR_QA_AEROSOL", "", "RED NIR SWIR_1 THERMAL aux aux"),
        ("SR_B3|SR_B4", "LT05_export", "RED NIR"),
        ("SR_B3|SR_B4", "LC08_export", "GREEN RED"),
        ("B04|B05", "HLS.L30.T33UWQ", "RED NIR"),
        ("b1|b2|b3|b4", "", "- - - -"),
        ("Band 1|Band 2", "", "- -"),
        ("Red|Near-Infrared|SWIR 2|swir16|rededge2|Red Edge", "", "RED NIR SWIR_2 SWIR_1 RED_EDGE_2 RED_EDGE_1"),
        ("R|G|B|N", "", "RED GREEN BLUE NIR"),
        ("0.655 Micrometers|660 nm|2200nm", "", "RED - SWIR_2"),
        ("Sigma0_VV_db|VH|angle|dataMask", "", "VV VH aux aux"),
        ("sur_refl_b01|sur_refl_b02|sur_refl_b07|StateQA", "", "RED NIR SWIR_2 aux"),
        ("Nadir_Reflectance_Band1|Nadir_Reflectance_Band2", "", "RED NIR"),
        ("sr_band4|sr_band5", "LC08_L1TP", "RED NIR"),
        ("B1|B2|B3|B4|B5|B7|B8", "", "BLUE GREEN RED NIR SWIR_1 SWIR_2 PANCHROMATIC"),
        ("B4|B5|B8|B10|B11", "", "RED NIR PANCHROMATIC THERMAL THERMAL"),
        ("B03|B04|B05|B06", "", "- - - -"),
        ("SR_B3|SR_B4|ST_B6", "fire_L5_L8_before", "RED NIR THERMAL"),
        ("SR_B3|SR_B4", "fire_L5_L8_before", "- -"),
        ("SR_B4|SR_B5|SR_B6", "L7_block_S2", "RED NIR SWIR_1"),
        ("B4|B8|B11", "plot_L5", "RED NIR SWIR_1"),
        ("nbart_swir_2|nbart_swir_3", "", "SWIR_1 SWIR_2"),
        ("rhos_665|rhos_833", "", "RED NIR"),
        ("EVI|NDVI", "", "- VEGETATION_INDEX"),
        ("NDVI_2021", "", "VEGETATION_INDEX"),
    ],
)
def test_names_give_roles(names, file, roles):
    names = names.split("|")
    bands = assign_roles([Band(number, name) for number, name in enumerate(names)], identify_sensor(names, file))
    assert " ".join("aux" if band.auxiliary else band.role.name if band.role else "-" for band in bands) == roles
