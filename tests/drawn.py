"""Two synthetic maps of one change, and points drawn on them as the rows of a table."""

import csv

import numpy as np
from files import TRANSFORM, fresh, write
from host import features, run


def _patch(top, bottom):
    patch = np.zeros((200, 200), bool)
    patch[top:bottom, 30:90] = True
    return patch


TRUTH, REAL = _patch(20, 55), 35 * 60 * 100
GENEROUS, STRICT = write(_patch(20, 70)), write(_patch(20, 45))


def draw(change, name="points.gpkg", **options):
    return run("samplepoints", INPUT=change, SIZE=200, OUTPUT=fresh(name), **options)["OUTPUT"]


def true_label(x, y):
    return "changed" if TRUTH[int((TRANSFORM[3] - y) // 10), int((x - TRANSFORM[0]) // 10)] else "unchanged"


def rows_of(change, labelled=True, **options):
    points = features(draw(change, **options))
    rows = [{name: point[name] for name in point.fields().names()[1:]} for point in points]
    return [{**row, "label": true_label(row["x"], row["y"]) if labelled else ""} for row in rows]


def saved(rows, encoding="utf-8", title="", **dialect):
    path = fresh("points.csv")
    with path.open("w", newline="", encoding=encoding) as file:
        file.write(title)
        writer = csv.DictWriter(file, list(rows[0]), **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def logged_warning(results, code):
    """Return the text of the one warning with this code in a run's log."""
    suffix = f" [{code}]"
    (line,) = (line for line in results["log"].splitlines() if line.endswith(suffix))
    return line.removesuffix(suffix)


def assessed(change, points, **options):
    """`points` are rows, or anything that the algorithm takes."""
    return run(
        "accuracy", INPUT=change, REFERENCE_FEATURES=saved(points) if isinstance(points, list) else points, **options
    )
