"""Infer the bad values of a plain cloud mask or cloud probability, which follows no provider's specification.

Most masks are 1 for cloud, but many are 1 for clear. The image under the mask tells them apart: the bad side has no
data, or holds its brightest pixels or its lowest vegetation index. The masks of all dates are judged together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.types import Array
from .layer_names import list_plain_words
from .layer_roles import mask_encoding
from .names import CLOUD_MASK_PATTERN, has_word
from .quality_detection import detect_mask_encoding
from .quality_flags import BINARY_MASK, FMASK, QualityEncoding

_PROBABILITY_WORDS = r"cldprb|clp|cloud ?(prob|score)\w*|^prob(ability)?$|s2cloudless"
_CLEAR_SCORE_WORDS = r"cs|cloud ?score ?plus"  # Cloud Score+, which is 1 for clear
_VALID_WORDS = r"^(valid|clear)$|(valid|clear|data|cloud ?free) ?(masks?|pixels?)|clear ?sky"
_CLOUD_WORDS = rf"{CLOUD_MASK_PATTERN}|(cld|c) ?(masks?|msk)|^(clouds?|cloudy|cld)( flags?)?$"
_OTHER_MASK_WORDS = r"^(masks?|msk)$|^(cloud ?)?shadows?( ?masks?)?$"

_MAX_CLOUD_PROBABILITY = 0.4  # The default threshold of s2cloudless
_MIN_CLEAR_SCORE = 0.6  # The threshold in the Earth Engine Data Catalog's example for Cloud Score+
_PROBABILITY_SCALES = 1, 100, 255, 10_000  # The stored value that stands for certainty
_MAX_MASK_CLASSES = 8
_MIN_PIXELS = 9  # On each side of a mask, for it to count as evidence
_TAIL_PERCENTILE = 95
_MIN_TAIL_EXCESS = 0.25  # Of one side's pixels, that lie beyond the other's tail. Sides that are alike have 0.05 each.


class MaskSample(NamedTuple):
    """The same (n,) pixels of a mask as stored and of one band of its image. Each is NaN where it is NoData."""

    flags: Array
    values: Array
    cloud_sign: int  # 1 if cloud raises the band's values, -1 if it lowers them, and 0 if that is not known


def is_plain_mask(name: str) -> bool:
    """Return whether a name denotes a cloud mask or a cloud probability, rather than flags or another kind of mask."""
    return _matches_any(name, _PROBABILITY_WORDS, _CLEAR_SCORE_WORDS, _VALID_WORDS, _CLOUD_WORDS, _OTHER_MASK_WORDS)


def infer_mask_encoding(name: str, samples: Sequence[MaskSample], guess: bool) -> QualityEncoding | None:
    """Return the encoding of a plain mask, or None if it is ambiguous. Without `guess` the images are not examined."""
    flags = np.concatenate([sample.flags for sample in samples])
    codes = np.unique(flags[np.isfinite(flags)])
    if not codes.size:  # It is NoData where it is clear, and no cloud was sampled.
        return None if _matches_any(name, _VALID_WORDS) else mask_encoding("1")
    if _matches_any(name, _PROBABILITY_WORDS, _CLEAR_SCORE_WORDS):
        return _infer_probability(name, codes, samples if guess else ())
    standard = detect_mask_encoding("", flags[None, np.isfinite(flags)], guess)
    if standard is not BINARY_MASK:
        return standard
    if guess and {0, 4} <= set(codes) <= {0, 1, 2, 3, 4, 255}:
        return FMASK
    if len(codes) > _MAX_MASK_CLASSES:
        return _infer_probability(name, codes, samples if guess else ()) if _matches_any(name, _CLOUD_WORDS) else None

    flagged, unflagged = "not 0", "0"
    if codes.all():  # A mask without zeros has one value, and is NoData elsewhere.
        if len(codes) > 1:
            return None
        flagged, unflagged = f"{codes[0]:g}", f"not {codes[0]:g}"
    if _matches_any(name, _VALID_WORDS):
        return mask_encoding(unflagged)
    if has_word(name, r"^(cloud ?)?shadow\w*") and not _matches_any(name, _CLOUD_WORDS):
        samples = [sample._replace(cloud_sign=0) for sample in samples]
    evidence = weigh_cloud_evidence(samples) if guess else 1
    is_flagged = np.concatenate([np.nan_to_num(sample.flags[np.isfinite(sample.values)]) != 0 for sample in samples])
    is_majority = 2 * is_flagged.sum() > is_flagged.size
    if evidence > 0 or not (evidence or is_majority):
        return mask_encoding(flagged)
    # The custom is reversed only if the zeros are also the minority. Otherwise it may flag shadow or water.
    return mask_encoding(unflagged) if is_majority and (evidence < 0 or is_flagged.all()) else None


def weigh_cloud_evidence(samples: Sequence[MaskSample]) -> int:
    """Return a positive number if the pixels that are not zero look like cloud, and a negative one if the zeros do.

    Each date votes. If none can, as when each is wholly clear or overcast, the dates are compared with each other.
    """
    flags, values = (np.concatenate([sample[field] for sample in samples]) for field in (0, 1))
    return sum(map(_vote, samples)) or _vote(MaskSample(flags, values, samples[0].cloud_sign))


def _infer_probability(name: str, codes: Array, samples: Sequence[MaskSample]) -> QualityEncoding | None:
    """Return the encoding of a probability of cloud or of clear sky, whose distinct values are `codes`."""
    highest = codes[codes != 255].max(initial=0)  # That is often untagged NoData.
    scale = next((scale for scale in _PROBABILITY_SCALES if highest <= scale), None)
    if scale is None:
        return None
    is_clear_score = _matches_any(name, _CLEAR_SCORE_WORDS)
    above_half = [sample._replace(flags=sample.flags > scale / 2) for sample in samples]
    evidence = weigh_cloud_evidence(above_half) if samples else 0
    if is_clear_score or evidence < 0:
        return mask_encoding(f"<{_MIN_CLEAR_SCORE * scale:g}")
    if scale == 1 and not (codes % 1).any() and not evidence:  # A percentage on clear days
        scale = 100
    if scale == 100 and has_word(name, "clp") and not evidence:  # Sentinel Hub's byte, on clear days
        scale = 255
    return mask_encoding(f">={_MAX_CLOUD_PROBABILITY * scale:g}")


def _vote(sample: MaskSample) -> int:
    """Return 1 if the flagged pixels look like cloud or fill, -1 if the others do, and 0 if neither do.

    The tails are compared and not the medians, because a mask may hold more shadow than cloud.
    """
    is_flagged = np.nan_to_num(sample.flags) != 0
    sides = sample.values[is_flagged], sample.values[~is_flagged]
    if min(map(len, sides)) < _MIN_PIXELS:
        return 0
    flagged, others = (side[np.isfinite(side)] for side in sides)
    is_empty = [len(np.unique(side)) < 2 for side in (flagged, others)]  # Untagged fill is constant.
    if any(is_empty):
        return is_empty[0] - is_empty[1]
    flagged = flagged * sample.cloud_sign
    others = others * sample.cloud_sign
    excess = np.mean(flagged > np.percentile(others, _TAIL_PERCENTILE))
    excess -= np.mean(others > np.percentile(flagged, _TAIL_PERCENTILE))
    return int(np.sign(excess)) if abs(excess) > _MIN_TAIL_EXCESS else 0


def _matches_any(name: str, *patterns: str) -> bool:
    """Return whether any pattern matches a name, without its date and any word such as S2."""
    words = [word for word in list_plain_words(name) if not has_word(word, r"[a-z]\d")]
    return has_word(" ".join(words), "|".join(patterns))
