"""Complex gains from readings that have phase, with the errors to expect of them."""

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats
from controller.measuring.sounding.held_out import HeldOutErrors, caution, fresh_patterns

SPARE_READINGS = 5
"""Beyond the unknowns, for checking a fit."""
_RANK_TOLERANCE = 1e-10
"""Singular values of the patterns below this share of the largest count as zero."""
_FEW_CHECKS_CAUTION = 2.0
"""A few checks, on strong slots, may understate the error by this factor."""


class LinearFit:
    """Least squares for any number of users and cases, all read under the same patterns.

    `design` is readings × unknowns, and its last column is the background's. `is_check` marks the readings
    that were taken to check the others. Without it, each reading checks the rest in turn.
    """

    def __init__(self, design: Floats, is_check: Bools | None = None) -> None:
        self._design, self._is_check = design, is_check
        self._inverse = np.linalg.pinv(design, rcond=_RANK_TOLERANCE)
        if is_check is not None:
            self._inverse_without_checks = np.linalg.pinv(design[~is_check], rcond=_RANK_TOLERANCE)

    def __call__(self, values: Complexes) -> tuple[Complexes, HeldOutErrors]:
        """`values` is readings × cases. Gives unknowns × cases, fitted to all of them, and the errors."""
        solution = self._inverse @ values
        if self._is_check is None:
            return solution, self._errors_of_each_left_out(values, solution)
        return solution, self._errors_of_checks(values, self._is_check)

    def _errors_of_checks(self, values: Complexes, is_check: Bools) -> HeldOutErrors:
        """Fit again without the checks, and see how well that predicts them."""
        if not is_check.any():
            return HeldOutErrors(None, 0.0, 0.0)
        checks = self._design[is_check]
        solution = self._inverse_without_checks @ values[~is_check]
        gains, background = solution[:-1], solution[-1]
        error = np.mean(np.abs(checks @ solution - values[is_check]) ** 2)
        # Two slots may happen to cancel, so go by their powers and not by that of their sum.
        swing = np.mean(checks[:, :-1] ** 2 @ np.abs(gains) ** 2)
        return HeldOutErrors(
            held_out=float(error / (swing + np.mean(np.abs(background) ** 2) + TINY)),
            fresh=0.0,  # The checks are random patterns themselves.
            gains=float(error / (swing + TINY)),
            caution=_FEW_CHECKS_CAUTION,
        )

    def _errors_of_each_left_out(self, values: Complexes, solution: Complexes) -> HeldOutErrors:
        """The leverages give the exact error of leaving each reading out, with no need to fit again."""
        design, inverse = self._design, self._inverse
        misses = np.mean(np.abs(values - design @ solution) ** 2, axis=1)
        # One less each reading's leverage. It is 0 for a reading that alone settles some gain.
        spare = 1 - np.einsum("ij,ji->i", design, inverse)
        usable = spare > 1e-6
        if not usable.any():
            return HeldOutErrors(None, 0.0, 0.0)
        held_out = None
        if usable.sum() >= min(len(values) / 2, SPARE_READINGS):
            held_out = float(np.mean(misses[usable] / spare[usable] ** 2) / np.mean(np.abs(values) ** 2))
        noise, fresh = misses.sum() / spare.sum(), fresh_patterns(design)
        fresh_error = noise * (1 + np.sum((fresh @ inverse) ** 2) / len(fresh))
        gains_power = np.mean(np.abs(solution[:-1]) ** 2, axis=1).sum()
        return HeldOutErrors(
            held_out=held_out,
            fresh=float(fresh_error / (np.mean(np.abs(fresh @ solution) ** 2) + TINY)),
            gains=float(noise * np.sum(inverse[:-1] ** 2) / (gains_power + TINY)),
            caution=caution(2 * round(spare.sum())),
        )
