"""The reasons for which the automatic method distrusts its own map. Each message says what to do."""

from __future__ import annotations

from ...base.messages import tr
from ...base.scene import Array
from ...numerics.regions import coherence
from ...prepare.sampling import Sample
from .event import EventRegion

_LEAST_PERSISTENCE = 0.2
_SOLID_EVENT = 0.42
_CLEAR_LEAD = 0.08  # By which the ground's texture persists better than the rest's
_SECOND_CLASS_SHARE, _SECOND_CLASS_TIMES, _SECOND_CLASS_COHERENCE = 0.03, 2.0, 0.3


def doubts(sample: Sample, score: Array, events: list[EventRegion], has_event: bool) -> tuple[str, ...]:
    """From the score before the vote, and what looks like a fire or a flood."""
    if has_event:
        text = tr(
            "The map holds {0}, but it is patchy, so it may be crops or the season. Compare it with "
            "the images, and use dates that are closer together."
        )
        return () if events[0].solidity > _SOLID_EVENT else (text.format(events[0].judge.kind.label),)
    reasons, ground, scores = [], sample.ground, sample.values(score, 50_000)
    changed, just_under = (scores > 1).mean(), ((scores > 0.5) & (scores <= 1)).mean()
    little_in_common = ground.persistence < _LEAST_PERSISTENCE and not sample.conversion.radar
    if little_in_common or (changed > 0.5 and ground.persistence < ground.other_persistence + _CLEAR_LEAD):
        text = tr(
            "It is uncertain which ground is unchanged, because little of its texture persists between the dates. "
            "The map may be incomplete or inverted. Use images that include unchanged surroundings, and set an "
            "extent instead of cutting them."
        )
        reasons.append(text)
    is_a_class = just_under > max(_SECOND_CLASS_SHARE, _SECOND_CLASS_TIMES * changed)
    if is_a_class and not sample.conversion.radar and coherence(score > 0.5, sample.counted) > _SECOND_CLASS_COHERENCE:
        text = tr(
            "Another {0:.0%} of the scene lies just under the threshold, in solid patches. Look at the change score, "
            "or run again with a sensitivity of 75."
        )
        reasons.append(text.format(just_under))
    for found in events:
        left_out = sample.values((found.strength > 1) & (score <= 1), 50_000).mean()
        if found.solidity > _SECOND_CLASS_COHERENCE and left_out > max(4 * _SECOND_CLASS_SHARE, changed):
            text = tr("About {0:.0%} of the scene is {1}, but is not in the map. Try the detector for that event.")
            reasons.append(text.format(left_out, found.judge.kind.label))
    return tuple(reasons)
