"""The way through for a map that is corrected: study it once, and then teach it any examples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Callable, NamedTuple, TypeVar

import numpy as np

from .base.bands import Quantity
from .base.messages import ChangeMapError, tr
from .base.record import are_alike
from .base.requirements import Requirements
from .base.runner import Runner
from .base.scene import CHANGED, Array, Scene
from .engine import Fitted, Options, prepare
from .methods import weights
from .methods.refine import Describer, RefineModel
from .methods.refine.anchors import Pixel, draw_anchors
from .methods.refine.examples import MOST_CLICKS, Click, UserExamples, counts_of
from .methods.refine.lesson import Kernel, Lesson, Places, Teaching
from .methods.refine.looks import BLOCK, REACH, Blocks, Looks, blocks_around
from .methods.refine.mapped import FirstMap, MappedScene, WithinMap, survey_map
from .methods.refine.patches import ClearCutPatch, with_patches
from .methods.refine.prior import ScoreScale
from .methods.trust import ENOUGH_TEXTURE
from .numerics.blocks import block_mean
from .prepare import ground
from .prepare.conversion import quantities_of
from .prepare.sampling import Sample

REQUIREMENTS = Requirements(accepts_multimodal=True, despike=True)
_LEAST_COVER = 0.85  # Co-registration alone may move some of a small image out of the map.

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Study:
    """All that is known of a map and its images before any example. `marked` counts its changed pixels.

    It is fitted on the ground around the anchors, so both classes count alike however rare change is.
    """

    scene: MappedScene
    describer: Describer
    anchors: Places
    marked: int
    texture_loss: float
    _places: dict[Pixel, Places] = field(default_factory=dict)
    _patches: dict[Click, ClearCutPatch | None] = field(default_factory=dict)

    @classmethod
    def of(cls, images: Scene, first_map: FirstMap, options: Options, runner: Runner) -> Study:
        coregister = options.coregister is not False and Quantity.CLASSES not in quantities_of(images)
        survey = partial(survey_map, first_map)
        resolved = replace(options, coregister=coregister)
        prepared = prepare(WithinMap(images, first_map), resolved, runner, REQUIREMENTS, survey, check_alignment=False)
        scene = MappedScene(prepared.scene, first_map)
        runner.step(tr("Studying the first map"), 0.05)
        pixels, marked = draw_anchors(first_map, scene.shape, runner)
        grounds = list(runner.map(partial(_Surroundings.around, scene), pixels))
        _check_cover(float(np.mean([one.cover for one in grounds])), runner)
        describer = Describer(Looks.fit([one.blocks for one in grounds]), _score_scale(grounds, runner))
        anchors = Places.joined(list(runner.map(partial(_place_of, scene, describer), pixels)))
        return cls(scene, describer, anchors, marked, _texture_loss(prepared.sample))

    def teaching(self, clicks: Sequence[Click], runner: Runner) -> Teaching:
        """Of the clicks and their patches. No ground is read again for a later lesson."""
        patches = _remembered(
            partial(ClearCutPatch.around, self.scene, self.describer.looks), clicks, self._patches, runner
        )
        counts = counts_of([click for click, patch in zip(clicks, patches) if not patch])
        clicks = with_patches(clicks, patches)[: 2 * MOST_CLICKS]
        pixels = [click[:2] for click in clicks]
        places = _remembered(partial(_place_of, self.scene, self.describer), pixels, self._places, runner)
        labels = [click.label for click, place in zip(clicks, places) if len(place.priors)]
        return Teaching(Places.joined(places), np.array(labels, int), counts)

    def lesson(self, clicks: Sequence[Click], runner: Runner) -> Lesson:
        places, labels, counts = self.teaching(clicks, runner)
        kernel = weights.load("refine", Kernel).adapted(self.texture_loss, counts)
        return runner.call(partial(Lesson.fit, kernel, places, labels, self.anchors))

    def fitted(self, lesson: Lesson, examples: UserExamples) -> Fitted:
        return Fitted(self.scene, RefineModel(self.describer, lesson, examples, self.scene.shape), None, "")


def fit_examples(
    images: Scene, first_map: FirstMap, examples: UserExamples, options: Options, runner: Runner
) -> tuple[Fitted, int]:
    """The whole way for one set of examples. Also gives the number of those that are used."""
    screening = examples.screened(first_map, images.shape, runner)
    screening.tell(runner)
    study = Study.of(images, first_map, options, runner)
    runner.step(tr("Learning from the examples"), 0.03)
    fitted = study.fitted(study.lesson(screening.clicks, runner), examples)
    runner.note(tr("The first map has {0:,} changed pixels.").format(study.marked))
    runner.note(tr("To measure the new map's accuracy, draw new random points. The examples would overstate it."))
    return fitted, screening.used


def _remembered(
    job: Callable[[Key], Value], keys: Sequence[Key], known: dict[Key, Value], runner: Runner
) -> list[Value]:
    new = [key for key in keys if key not in known]
    known.update(zip(new, list(runner.map(job, new))))
    return [known[key] for key in keys]


class _Surroundings(NamedTuple):
    """What is kept of the ground around an anchor: its blocks, and the class and any score of some of its pixels."""

    blocks: Blocks
    changed: Array
    scores: Array | None
    cover: float  # The share of its mapped pixels that the images hold

    @classmethod
    def around(cls, scene: MappedScene, pixel: Pixel) -> _Surroundings:
        tile = scene.read(blocks_around(pixel, REACH, scene.shape))
        kept = np.flatnonzero(tile.valid)[::3]  # Enough to find a threshold
        scores, cover = None if tile.score is None else tile.score.take(kept), tile.imaged.sum() / tile.valid.sum()
        return cls(Blocks.of(tile.images), tile.change.take(kept) == CHANGED, scores, cover)


def _place_of(scene: MappedScene, describer: Describer, pixel: Pixel) -> Places:
    """No place where the images are missing: it has no looks to teach by."""
    tile = scene.read(blocks_around(pixel, REACH, scene.shape))
    prior, row, column = describer.prior(tile), pixel[0] - tile.window.top, pixel[1] - tile.window.left
    if not tile.imaged[row, column]:
        return Places.joined([])
    looks = describer.places(tile, Blocks.of(tile.images), prior).looks[:, row // BLOCK, column // BLOCK, None]
    return Places(looks.copy(), np.array(pixel, np.float32)[:, None], prior[row, column, None].copy())


def _check_cover(cover: float, runner: Runner) -> None:
    if not cover:
        raise ChangeMapError(
            tr("The images hold next to none of the map. Choose those that it was made from."), "images-miss-map"
        )
    if cover < _LEAST_COVER:
        text = tr(
            "The images lack much of the map, and there only the examples' own pixels are corrected. Choose the "
            "images and the settings (QUALITY, NODATA) that the map was made with."
        )
        runner.warn(text, "partial-image-coverage")


def _score_scale(grounds: Sequence[_Surroundings], runner: Runner) -> ScoreScale | None:
    scores = [one.scores for one in grounds if one.scores is not None]
    if not scores:
        runner.note(tr("No score is given, so the first map is taken to be least sure along its outlines."))
        return None
    scale = ScoreScale.fit(np.concatenate([one.changed for one in grounds]), np.concatenate(scores))
    if not scale:
        text = tr(
            "The score is not higher where the map shows change, so it is not used. Choose the score that was made "
            "with this map, or none."
        )
        runner.warn(text, "score-contradicts-map")
    return scale


def _texture_loss(sample: Sample) -> float:
    """From 0 to 1, for two optical dates of one kind. Radar and unlike sensors never share much texture."""
    if sample.conversion.radar or not are_alike(sample.records):
        return 0.0
    persistence = np.average(sample.ground.persistence, weights=block_mean(sample.counted, ground.BLOCK))
    return float(np.clip(1 - persistence / ENOUGH_TEXTURE, 0, 1))
