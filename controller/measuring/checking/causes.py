"""What can be wrong with readings, each with its cure."""

from collections.abc import Sequence
from enum import Enum

from controller.errors import RigError


class Cause(Enum):
    SATURATION = "the receiver saturates, so feed less power, lower its gain, or put a pad before it"
    AUTOMATIC_GAIN = "the receiver has automatic gain, so switch its AGC off and set a fixed gain"
    LATE = (
        "readings come late, and belong to an earlier pattern, so empty the receiver's buffer before each, "
        "or raise flush_ms for a stream"
    )
    NOISE = "the same pattern does not read the same twice, so average longer or feed more power"
    DRIFT = "the same pattern read differently later on, so the user, a cable or the instrument has drifted"
    PASSERS_BY = "readings are disturbed now and then, so keep people away from the cable and the antenna"
    NO_RESPONSE = "the shutters do not move or are not heard, so check the servos' supply and the antenna"
    LEAKY = "the shutters pass as much shut as open, so make the blades touch the cable (docs/hardware.md)"
    CABLE = "the readings repeat, so the slots affect one another; check the spacing and the blades"


class ReceiverError(RigError):
    """Readings that are bent or misplaced, so that nothing should be made of them."""

    @classmethod
    def of(cls, user: int, evidence: str, causes: Sequence[Cause]) -> "ReceiverError":
        return cls(f"user {user}: {evidence}: {in_words(causes)}")


def in_words(causes: Sequence[Cause]) -> str:
    """`causes` has the likeliest first."""
    if len(causes) == 1:
        return causes[0].value
    listing = "; ".join(f"({number}) {cause.value}" for number, cause in enumerate(causes, 1))
    return f"the readings do not single out a cause, and the likeliest comes first: {listing}"
