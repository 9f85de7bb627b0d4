"""The live map behind the panel, without a window."""

import numpy as np
import pytest
from files import at, fresh, point, read, vector, write
from scenes import landscape

from changemap import refine_files
from changemap.core.base.runner import Runner
from changemap.rasters.pair import PairInputs
from changemap.rasters.reading.source import Source
from changemap.tasks import live_map
from changemap.tasks.refinement import Refinement
from changemap.tasks.vector_examples import read_example_features

B, A, TRUTH = landscape(300, 400)
INPUT_MAP = TRUTH.astype("u1")
INPUT_MAP[200:240, 20:70], INPUT_MAP[:20] = 1, 255
FILES = write(B), write(A), write(INPUT_MAP, nodata=255)
EXAMPLES = vector((point(220, 45), 0), (point(100, 300), 1))


@pytest.fixture(scope="module")
def fitted_map():
    before, after, change = map(Source.from_uri, FILES)
    refinement, runner = Refinement(PairInputs(before, after), change), Runner(tile_size=128)
    with refinement.open(runner) as files:
        opened = live_map.LiveMap(files, runner)
        assert (views(opened, 0, 0, 300, 400)[0].change == INPUT_MAP).all()
        assert opened.fit(read_example_features(str(EXAMPLES), "", opened.grid.crs), runner).used_count == 2
        yield opened


@pytest.fixture(scope="module")
def saved():
    refine_files(*FILES, EXAMPLES, output := fresh())
    return read(output)


def views(opened, top, left, bottom, right, zoom=1):
    control_points = np.moveaxis([[at(row, column) for column in (left, right)] for row in (top, bottom)], -1, 0)
    viewport = live_map.Viewport((int((bottom - top) * zoom), int((right - left) * zoom)), control_points)
    return list(opened.render(viewport, Runner()))


def test_a_view_shows_the_map_that_will_be_saved(fitted_map, saved):
    (view,) = views(fitted_map, 150, -10, 290, 123, zoom=2)
    assert (saved != INPUT_MAP).sum() > 500
    assert (view.change[::2, 20::2] == saved[150:290, :123]).all()
    assert (view.change[:, :20] == 255).all()
    assert ((view.after[..., 3] == 255) == (view.change != 255)).all()
    assert np.corrcoef(view.before[::2, 20::2, 1].ravel(), B[1, 150:290, :123].ravel())[0, 1] > 0.9


def test_a_wide_view_is_first_coarse_and_then_exact(fitted_map, saved, monkeypatch):
    monkeypatch.setattr(live_map, "_MAX_EXACT_PIXELS", 1000)
    coarse, exact = views(fitted_map, 0, 0, 300, 400)
    assert (exact.change == saved).all()
    assert 0.96 < (coarse.change == saved).mean() < 1
    assert len(views(fitted_map, 0, 0, 300, 400, zoom=0.25)) == 1


@pytest.mark.parametrize("corners", [(500, 500, 600, 600), (0, 0, 10, 50)], ids=["off the map", "all missing"])
def test_a_view_of_nothing_is_transparent(fitted_map, corners):
    (view,) = views(fitted_map, *corners)
    assert (view.change == 255).all()
    assert not view.after[..., 3].any()


def test_suggested_locations_lie_on_valid_pixels(fitted_map):
    columns, rows = fitted_map.grid.to_pixels(fitted_map.suggest_locations()).astype(int)
    assert len(rows) > 100
    assert (INPUT_MAP[rows, columns] != 255).all()
