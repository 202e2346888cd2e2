"""`honesty.py [TRIALS]`: whether `estimate_channel` warns when few or regular readings have misled it.

Sixteen controls, a background 13 dB above the median one, and readings that repeat to -35, -27 or -20 dB.
The true error is that on 500 fresh random patterns, without noise.
"""

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed
from scipy.linalg import hadamard

from controller import estimate_channel

CONTROLS, TRIALS = 16, size(45)
EYE, ROWS = np.eye(CONTROLS), (hadamard(CONTROLS) + 1) / 2
STAIRS = np.tril(np.ones((CONTROLS, CONTROLS)))


def random(count, share=0.5):
    return lambda rng: 1.0 * (rng.random((count, CONTROLS)) < share)


FAMILIES = {
    "power, 40 random": (random(40), False),
    "power, 48 random": (random(48), False),
    "power, 64 sparse": (random(64, 0.15), False),
    "power, 100 random": (random(100), False),
    "power, singles and neighbours": (
        lambda rng: np.vstack([0 * EYE[0], EYE, *(EYE + np.roll(EYE, n, 1) for n in (1, 2))]),
        False,
    ),
    "power, Hadamard and singles": (lambda rng: np.vstack([ROWS, 1 - ROWS, EYE]), False),
    "power, stairs and all but one": (lambda rng: np.vstack([STAIRS, 1 - STAIRS, 1 - EYE]), False),
    "complex, 23 random": (random(23), True),
    "complex, 28 sparse": (random(28, 0.15), True),
    "complex, stairs": (lambda rng: np.vstack([STAIRS, (1 - STAIRS)[::2]]), True),
    "complex, 48 random": (random(48), True),
}


def trial(family, seed):
    rng, (make, has_phase) = np.random.default_rng([seed, 7]), FAMILIES[family]
    gains = rng.normal(size=2 * CONTROLS).view(complex) * 10 ** rng.uniform(-0.5, 0, CONTROLS)
    background = np.median(np.abs(gains)) * 10 ** (13 / 20) * np.exp(2j * np.pi * rng.random())
    patterns, fresh, noise = make(rng), random(500)(rng), 10 ** ((-35, -27, -20)[seed % 3] / 20)
    fields = patterns @ gains + background
    fields += (
        noise * np.sqrt(np.mean(np.abs(fields) ** 2) / 2) * rng.normal(size=2 * len(fields)).view(complex)
    )
    estimate = estimate_channel(patterns, fields if has_phase else np.abs(fields) ** 2)
    true, found = fresh @ gains + background, fresh @ estimate.channel + estimate.background
    misses = found - true if has_phase else np.sqrt(np.abs(found) ** 2 + estimate.noise_floor) - np.abs(true)
    true_db = 10 * np.log10(np.mean(np.abs(misses) ** 2) / np.mean(np.abs(true) ** 2))
    # Powers leave a common phase and a conjugation open.
    overlap = max(abs(np.vdot(gains, estimate.channel)), abs(gains @ estimate.channel))
    gains_error = np.linalg.norm(gains) ** 2 + np.linalg.norm(estimate.channel) ** 2 - 2 * overlap
    gains_db = 10 * np.log10(gains_error / np.linalg.norm(gains) ** 2)
    return (
        true_db,
        gains_db,
        np.nan if estimate.residual_db is None else estimate.residual_db,
        bool(estimate.notes),
    )


everything = []
for family in FAMILIES:
    everything += (results := Parallel(n_jobs=-1)(delayed(trial)(family, seed) for seed in range(TRIALS)))
    true_db, gains_db, stated_db, warned = np.array(results).T
    print(
        f"{family}: median error {np.median(true_db):.0f} dB, stated {np.nanmedian(stated_db):.0f} dB, "
        f"in the gains {np.median(gains_db):.0f} dB; {warned.sum():.0f} of {TRIALS} warned"
    )
true_db, gains_db, _, warned = np.array(everything).T
for name, errors_db in (("predictions", true_db), ("gains", gains_db)):
    poor = errors_db > -15
    figure(f"share warned, of {poor.sum()} with {name} worse than -15 dB", warned[poor].mean(), at_least=0.95)
good = np.maximum(true_db, gains_db) < -20
figure(f"share warned, of {good.sum()} with both better than -20 dB", warned[good].mean(), at_most=0.2)
finish()
