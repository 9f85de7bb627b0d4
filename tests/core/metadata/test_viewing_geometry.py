"""Tests what names and tags say of a radar image's orbit."""

import pytest

from changemap.core.metadata.viewing_geometry import ViewingGeometry


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("S1_ASC_2020-01-31", {}, ("ascending", None, None)),
        ("vh descending track_22", {}, ("descending", 22, None)),
        ("S1A_IW_GRDH_1SDV_20141012T233201_20141012T233226_002803", {}, (None, None, 84_721)),
        ("OPERA_L2_RTC-S1_T069-147170-IW1_20240101T000000Z", {}, (None, 69, None)),
        ("asc", {"CHANGEMAP_ORBIT_STATE": "descending", "CHANGEMAP_RELATIVE_ORBIT": "7"}, ("descending", 7, None)),
        ("a", {"orbitProperties_pass": "ASCENDING", "relativeOrbitNumber_start": "117.0"}, ("ascending", 117, None)),
        ("cascade_asc_and_desc_2020", {"ABSOLUTE_ORBIT": "2803"}, (None, None, None)),
    ],
)
def test_names_and_tags(name, tags, expected):
    assert ViewingGeometry.parse(name, tags) == expected


def test_the_time_of_day_tells_tracks_apart_also_at_midnight():
    assert not ViewingGeometry(seconds=86_390).differs_from(ViewingGeometry("ascending", 3, 20))
    assert ViewingGeometry(seconds=86_390).differs_from(ViewingGeometry(seconds=480))
    assert not ViewingGeometry(track=3, seconds=10).differs_from(ViewingGeometry(track=3, seconds=480))
