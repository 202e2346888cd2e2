"""A room and a receiver with a defect, which share no code with the emulator.

Time is counted in readings. Positions run from 1000 to 2000, and a shutter passes the square of its opening.
"""

import numpy as np

DRIFT, PASSER_BY, GAIN_DRIFT, UNLOCKED = "drift", "passer-by", "gain drift", "unlocked"
CLIPPING, COMPRESSION, AUTOMATIC_GAIN = "clipping", "compression", "automatic gain"
LATE, A_MOVE_BEHIND, NOISE, CLEAN = "late", "a move behind", "noise", "clean"


class BadReceiver:
    """`readings` is about how many the measurement takes, and `reading_s` how long each does."""

    def __init__(self, defect, seed, slots=50, has_phase=True, direct=0.0, readings=60, reading_s=0.75):
        self.defect, self.has_phase, self.reading_s, self.readings = defect, has_phase, reading_s, readings
        rng = self.rng = np.random.default_rng(seed)
        along = np.arange(slots) - rng.uniform(0, slots)
        rays = np.exp(2j * np.pi * rng.random(slots)) / (1 + (along / rng.uniform(3, 8)) ** 2)
        self.gains = 1e-3 * (rays + 0.07 * (rng.normal(size=slots) + 1j * rng.normal(size=slots)))
        self.best = np.abs(self.gains).max()
        self.background = 0.01 * self.gains.sum() + direct * self.best * np.exp(2j * np.pi * rng.random())
        self.degrees_per_s = rng.choice([-1, 1]) * rng.uniform(1, 3)
        self.passes_at = rng.uniform(0, readings * reading_s)
        self.limit = self.best * 10 ** (rng.uniform(-9, 0) / 20)
        self.exponent = rng.choice([1, 1, 0.7])
        self.taken, self._fields, self._held = 0, [self.background], [None, None]

    @staticmethod
    def curve(positions):
        return ((np.asarray(positions) - 1000) / 1000) ** 2

    def loss_db(self, gains, background):
        """Of the vector that is best for that channel, against the one that is best for the truth."""

        def power(of_gains, of_background):
            turns = np.exp(2j * np.pi * np.arange(720) / 720)[:, None]
            vectors = np.maximum((turns * of_gains).real, 0)
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30
            return (
                abs(
                    vectors[np.abs(vectors @ of_gains + of_background).argmax()] @ self.gains
                    + self.background
                )
                ** 2
            )

        return 10 * np.log10(power(self.gains, self.background) / power(gains, background))

    def __call__(self, positions):
        self.taken += 1
        field = self._spoilt(self.gains @ self.curve(positions) + self.background, tuple(positions))
        error = 0.3 if self.defect == NOISE else 0.03
        field += error * (field + 0.01 * self.best) * complex(*self.rng.normal(size=2)) / 2**0.5
        return complex(field) if self.has_phase else abs(field) ** 2

    def _spoilt(self, field, pattern):
        seconds, size = self.taken * self.reading_s, abs(field)
        if self.defect == DRIFT:
            return field * np.exp(1j * np.radians(self.degrees_per_s * seconds))
        if self.defect == GAIN_DRIFT:
            return field * 10 ** (0.5 / 20 * min(self.taken / self.readings, 1))
        if self.defect == PASSER_BY and 0 <= seconds - self.passes_at < 2:
            return field * self.rng.uniform(0.3, 0.8) * np.exp(1j * self.rng.uniform(-1, 1)) + 0.1 * self.best
        if self.defect == UNLOCKED:
            return field * np.exp(2j * np.pi * self.rng.random())
        if self.defect == CLIPPING:
            return field * min(1, self.limit / size)
        if self.defect == COMPRESSION:
            return field / size * self.limit * np.tanh(size / self.limit)
        if self.defect == AUTOMATIC_GAIN:
            return field * (self.best / size) ** self.exponent
        if self.defect == LATE or (self.defect == A_MOVE_BEHIND and pattern != self._held[-1]):
            self._fields.append(field)
            self._held.append(pattern)
        return self._fields[-2] if self.defect in (LATE, A_MOVE_BEHIND) else field
