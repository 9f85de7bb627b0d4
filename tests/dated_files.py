"""Synthetic series as files. They stand apart so that the engine's tests need no GDAL."""

import shutil

from dated import BANDS, MISSING, stored
from files import fresh, named


def put(folder, name, image, names=BANDS, **options):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return shutil.move(named(image, names, **{"nodata": MISSING, **options}), folder / name)


def saved_by_date(dates, images, pattern="%Y-%m-%d.tif", **options):
    """A folder with a file for each date."""
    folder = fresh("images")
    for date, image in zip(dates, stored(images)):
        put(folder, date.strftime(pattern), image, **options)
    return folder
