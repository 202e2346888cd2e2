"""The room that a plan leaves for rounding its apertures to the actuators' levels.

Solvers work on continuous apertures, and the constraints are checked on levels. Each margin keeps a solution
that only just meets a constraint from breaking it once it is rounded.
"""

NORM_ERROR = 0.02
"""About the largest share by which rounding changes ‖α‖²."""

NORM_OVER_LEAST = 1 + NORM_ERROR
"""A vector that is scaled to this many times the least norm is still above that when rounded."""
NORM_JUST_OVER_LEAST = 1.004
"""Fine levels mostly need only this. It is tried beside the safe one, since a smaller vector is nearer."""
NORM_UNDER_MOST = NORM_OVER_LEAST**4
"""The largest start stays this many times under the greatest norm, so that steps may still open further."""
NORM_RANGE = 1.1
"""The greatest norm is at least this many times the least, so that some vector of levels lies between."""
NORM_ACCEPTED = 1 - NORM_ERROR
"""Someone else's vector is accepted down to this share of the least norm. It then radiates slightly less."""
SHRINKING_MARGINS = (0.999, 0.997, 0.99, 0.97, 0.9, 0.8, 0.6, 0.3, 0.0)
"""A vector that rounds to over a fixed feed's cap is scaled to fit it, with each of these in turn."""

SNR_OVER_MINIMUM = 1.005
"""The solvers aim at this many times the SNR that a user's minimum rate needs."""
RATE_OVER_MINIMUM = 1.003
"""The gradient ascent, which works on rates, aims at this many times the minimum rate."""

GLIDE_ROOM = 0.95
"""A glide is planned to fill at most this share of the time that it could take."""
CAP_ROOM = 0.95
"""Vectors between which shutters glide are planned to fill this share of a fixed feed's cap."""
