"""Whether a sounding's readings bear out its fit, and what is to blame if they do not."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Complexes, Floats, rms, rms_by_row
from controller.channels import UserChannel
from controller.faults import MOST_SHOWN_DB
from controller.measuring.checking.causes import Cause, in_words
from controller.measuring.checking.proportion import (
    MOST_MISS_DB,
    has_a_ceiling,
    is_compressed,
    is_flat,
    is_squeezed,
    why_compressed,
)
from controller.measuring.checking.reading_log import RetakeEvidence
from controller.measuring.replacement import Trust
from controller.measuring.sounding.result import SoundingResult

_OUTLIER_WITH_PHASE, _OUTLIER_BY_POWER = 0.22, 0.17
"""A miss, over the reading's size and half of the rms reading. A fit by power absorbs more of one."""
_OVER_USUAL_MISS = 6.0
_ONE_CAUSE = 0.25
"""A cause is named if it accounts for this share of the error's power."""
_OFTEN = 0.15
"""A share of the readings."""
_LEAST_WANDER_RAD = 0.12
_CLOSE_FIT_DB = -22.0
_TOO_NOISY_TO_TELL = 0.1
_HEADROOM = 1.15
_MANY_SLOTS = 25


class Residuals(NamedTuple):
    """One user's readings beside what the channel predicts. Both are patterns × cases."""

    read: Complexes
    predicted: Complexes
    has_phase: bool

    @classmethod
    def of(cls, channel: UserChannel, amplitudes: Complexes, read: Complexes, has_phase: bool) -> "Residuals":
        predicted = channel.fields(amplitudes)
        return cls(read, predicted if has_phase else np.abs(predicted) + 0j, has_phase)

    @property
    def levels(self) -> Floats:
        return rms_by_row(self.read)

    @property
    def misses_db(self) -> Floats:
        ratios = (self.levels + TINY) / (rms_by_row(self.predicted) + TINY)
        return np.clip(20 * np.log10(ratios), -MOST_SHOWN_DB, MOST_SHOWN_DB)

    def is_loud_enough(self, loud: list[int]) -> bool:
        """A fit by power can promise 2 dB too much. Reading well above the other patterns shows headroom."""
        if self.has_phase or not loud:
            return False
        others = np.delete(self.levels, loud)
        has_headroom = np.median(self.levels[loud]) > _HEADROOM * np.quantile(others, 0.97)
        return bool(has_headroom and abs(self.misses_db[loud].mean()) < 2 * MOST_MISS_DB)

    def has_outliers(self, rows: list[int]) -> bool:
        misses = (rms_by_row(self.read - self.predicted) / (self.levels + rms(self.levels) / 2 + TINY))[rows]
        if self.has_phase:
            return bool(misses.max(initial=0) > _OUTLIER_WITH_PHASE)
        return bool(misses.max() > max(_OUTLIER_BY_POWER, _OVER_USUAL_MISS * np.median(misses)))


def is_suspect(sounded: SoundingResult, residuals: Residuals, fitted: list[int], loud: list[int]) -> bool:
    """Whether it is worth reading everything again."""
    is_out_of_proportion = np.abs(residuals.misses_db[loud]).max(initial=0) > MOST_MISS_DB
    has_no_range = has_a_ceiling(residuals.levels[fitted]) and not residuals.has_phase
    return bool(
        sounded.trust is Trust.FAILED
        or is_out_of_proportion
        or has_no_range
        or residuals.has_outliers(fitted)
    )


def borne_out_if_loud_agrees(
    sounded: SoundingResult, residuals: Residuals, loud: list[int]
) -> SoundingResult:
    """A fit is easily in doubt over slots too weak to matter. One that predicts this well is not.

    With phase, the noise of a few strong slots is taken to be that of all, which overstates it on many.
    """
    if residuals.has_phase:
        doubt = "the gains could be out"
        may_be_cleared = sounded.trust is Trust.PASSED and sounded.channel.gains.shape[-1] >= _MANY_SLOTS
    else:
        doubt = "these readings do not settle"
        is_close = sounded.residual_db is not None and sounded.residual_db < _CLOSE_FIT_DB
        may_be_cleared = sounded.trust is Trust.DOUBTFUL and is_close
    if not (loud and may_be_cleared and all(note.startswith(doubt) for note in sounded.notes)):
        return sounded
    if np.abs(residuals.misses_db[loud]).max() > MOST_MISS_DB / 2:
        return sounded
    return replace(sounded, trust=Trust.PASSED, notes=())


def sign_of_compression(
    sounded: SoundingResult,
    residuals: Residuals,
    fitted: list[int],
    loud: list[int],
    evidence: RetakeEvidence,
) -> str | None:
    """What shows that the receiver's level is out of proportion, if anything does."""
    levels, misses_db = residuals.levels[fitted], residuals.misses_db[loud]
    has_failed = sounded.trust is not Trust.PASSED
    if max(evidence.noise, evidence.scatter) > _TOO_NOISY_TO_TELL or evidence.disturbed > len(levels) / 2:
        return None
    if residuals.is_loud_enough(loud):
        return None
    if loud and is_compressed(misses_db, residuals.levels[loud], levels):
        return f"slots that are opened in phase read {-misses_db.mean():.1f} dB under their sum"
    if has_a_ceiling(levels) and (has_failed or not residuals.has_phase):
        return "most patterns read the same highest level"
    if (
        loud
        and is_squeezed(levels)
        and not residuals.has_phase
        and np.abs(misses_db).mean() > 2 * MOST_MISS_DB
    ):
        return "the levels are squeezed together, and no channel explains them"
    phase_follows = rms(residuals.read[fitted] - residuals.read[0]) > _OFTEN * rms(levels)
    if is_flat(levels) and has_failed and (phase_follows or not residuals.has_phase):
        return "the level does not follow the shutters"
    return None


def causes_of_compression(residuals: Residuals) -> list[Cause]:
    could_be_dead = not residuals.has_phase and is_flat(residuals.levels)
    return [*why_compressed(residuals.levels), *([Cause.NO_RESPONSE] if could_be_dead else [])]


def with_cause(
    sounded: SoundingResult, residuals: Residuals, loud: list[int], evidence: RetakeEvidence
) -> SoundingResult:
    """Notes what is still wrong, once everything has been read again."""
    miss_db = float(residuals.misses_db[loud].mean()) if loud else 0.0
    falls_short = [Cause.SATURATION] if miss_db < -MOST_MISS_DB else []
    if sounded.trust is Trust.FAILED and sounded.residual_db is not None:
        causes = _likely_causes(10 ** (sounded.residual_db / 10), evidence, len(residuals.read)) + falls_short
        note = f"held-out readings fit poorly ({sounded.residual_db:.1f} dB): {in_words(causes)}"
        # The fit by power has made a guess of its own, from less.
        others = tuple(each for each in sounded.notes if not each.startswith("held-out readings"))
        return replace(sounded, notes=(*others, note))
    if sounded.trust is Trust.DOUBTFUL and not residuals.has_phase and is_squeezed(residuals.levels):
        causes = [Cause.AUTOMATIC_GAIN, Cause.SATURATION]
        return sounded.noting(
            f"the levels lie close together; unless a direct path is strong, {in_words(causes)}",
            Trust.DOUBTFUL,
        )
    if abs(miss_db) > MOST_MISS_DB and sounded.trust is Trust.PASSED and not residuals.is_loud_enough(loud):
        causes = _likely_causes((10 ** (miss_db / 20) - 1) ** 2, evidence, len(residuals.read)) + falls_short
        return sounded.noting(
            f"slots that are opened in phase read {miss_db:+.1f} dB from their sum: {in_words(causes)}",
            Trust.DOUBTFUL,
        )
    return sounded


def _likely_causes(error: float, evidence: RetakeEvidence, patterns: int) -> list[Cause]:
    """`error` is a power, over that of the readings."""
    causes = []
    if (
        max(evidence.scatter, evidence.noise / 2) ** 2 > _ONE_CAUSE**2 * min(error, 1)
        or evidence.noise > _TOO_NOISY_TO_TELL
    ):
        causes.append(Cause.NOISE)
    if evidence.wander_rad > max(_LEAST_WANDER_RAD, 2 * evidence.noise):
        causes.insert(0, Cause.DRIFT)
    if evidence.disturbed > _OFTEN * patterns and Cause.NOISE not in causes:
        causes += [each for each in (Cause.PASSERS_BY, Cause.DRIFT, Cause.LATE) if each not in causes]
    return causes or [Cause.CABLE]
