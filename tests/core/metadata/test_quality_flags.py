"""Quality bands are decoded as their providers' tables specify."""

import numpy as np
import pytest

from changemap.core.metadata.names import is_auxiliary
from changemap.core.metadata.quality_detection import parse_quality_encoding
from changemap.core.metadata.quality_flags import MaskReason
from changemap.core.metadata.sensors import MODIS

CODES = {
    "sur_refl_state_500m": {
        8: "CLEAR",
        9: "CLOUD",
        10: "CLOUD",
        11: "CLEAR",
        12: "SHADOW",
        264: "CLEAR",
        520: "CIRRUS",
    },
    "state_1km": {1032: "CLOUD", 4104: "SNOW", 32776: "SNOW", 65535: "FILL"},
    "250m_16_days_pixel_reliability": {0: "CLEAR", 1: "CLEAR", 2: "SNOW", 3: "CLOUD"},
    "DetailedQA": {2112: "CLEAR", 2113: "CLEAR", 2114: "CLOUD", 18496: "SNOW", 34880: "SHADOW"},
    "CLM_R1": {0: "CLEAR", 3: "CLOUD", 33: "SHADOW", 128: "CIRRUS"},
    "MG2_R2": {1: "CLEAR", 2: "CLOUD", 4: "SNOW", 8: "SHADOW", 16: "CLEAR"},
    "FLG_R1": {0: "FILL", 1: "CLOUD", 2: "SNOW", 3: "CLEAR", 4: "CLEAR"},
    "pixel_qa": {1: "FILL", 322: "CLEAR", 324: "CLEAR", 328: "SHADOW", 336: "SNOW", 480: "CLOUD"},
    "MSK_CLASSI_OPAQUE": {0: "CLEAR", 1: "CLOUD"},
    "dataMask": {0: "FILL", 1: "CLEAR"},
}


@pytest.mark.parametrize("name", CODES)
def test_a_quality_bands_name_gives_its_encoding(name):
    reasons = parse_quality_encoding(name, MODIS, None).decode(np.array([[list(CODES[name])]]))[0]
    assert is_auxiliary(name)
    assert [MaskReason(reason).name for reason in reasons] == list(CODES[name].values())


def test_a_place_name_is_not_a_quality_band():
    for name in "raqqa", "washington_state", "state_forest_2020":
        assert not is_auxiliary(name)
        assert parse_quality_encoding(name, None, None) is None


def test_another_sensors_reliability_is_not_read_as_that_of_modis():
    assert parse_quality_encoding("500_m_16_days_pixel_reliability", None, None) is None
