"""Synthetic scenes of one small place for the stand-in catalogue, and a client that reaches it without QGIS."""

import datetime
import http.client
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
from files import EPSG, box
from scenes import covered, disc
from stac_stand_in import SCL_CLEAR, SCL_CLOUD, SCL_NODATA, SCL_WATER, Scene

from changemap.rasters.stac.area import LonLatPolygons
from changemap.rasters.stac.catalogue import HttpResponse

SIDE = 64
CORNER = 500_000, 5_500_000
EXTENT = f"{CORNER[0]},{CORNER[0] + 10 * SIDE},{CORNER[1] - 10 * SIDE},{CORNER[1]} [EPSG:{EPSG}]"
POLYGONS = LonLatPolygons.from_geojson(box(0, 0, SIDE, SIDE))
START = datetime.date(2024, 7, 10)
PATCH = disc(0.2, SIDE)
ROWS, COLUMNS = np.indices(PATCH.shape)
LEFT = COLUMNS < SIDE // 2
_NAMES = "red", "green", "blue", "nir", "swir16", "swir22"  # In the order of `covered`


def day(days):
    return START + datetime.timedelta(days)


def scene(days, cover=None, cloud=False, swath=True, hour=10, **changes):
    """Return a scene of forest, so many days after START, with another `cover` in PATCH."""
    patches = [(PATCH, cover)] if cover else []
    image = covered(days % 1000, *patches, (np.broadcast_to(cloud, PATCH.shape), "cloud"), side=SIDE) / 1e4
    is_water = PATCH & (cover == "flood")
    classes = np.where(swath, np.where(cloud, SCL_CLOUD, np.where(is_water, SCL_WATER, SCL_CLEAR)), SCL_NODATA)
    time = datetime.datetime.combine(day(days), datetime.time(hour))
    return replace(Scene(time, dict(zip(_NAMES, image)), classes, EPSG, CORNER), **changes)


def radar_scene(days, is_flooded=False, orbit=22):
    power = np.where(PATCH & is_flooded, 0.005, 0.15) * np.random.default_rng(days % 1000).gamma(8, 1 / 8, PATCH.shape)
    bands = {"vv": power, "vh": power / 5}
    return scene(days, bands=bands, collection="sentinel-1-rtc", properties={"sat:relative_orbit": orbit})


class LoopbackClient:
    """An `HttpClient` that refuses any other host."""

    def request(self, url, body):
        parts = urlsplit(url)
        assert parts.hostname == "127.0.0.1"
        connection = http.client.HTTPConnection(parts.netloc)
        try:
            connection.request("POST" if body else "GET", f"{parts.path}?{parts.query}", body)
            response = connection.getresponse()
            return HttpResponse(response.status, response.read(), response.getheader("Retry-After", ""))
        except OSError as error:
            return HttpResponse(0, reason=str(error))
        finally:
            connection.close()

    def find_proxy(self, url):
        return ""
