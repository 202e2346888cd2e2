"""What is wanted of a board, what is confirmed of it, and every way from one state to the next."""

from enum import Enum, auto


class Wanted(Enum):
    SERVICE = auto()
    """Make the moves that it is sent."""
    STOP = auto()
    """Be safe, and stay so until resumed."""
    RELEASE = auto()
    """Be safe, and free for another controller. Nothing is wanted after this."""


class State(Enum):
    # While service is wanted:
    CONNECTING = auto()
    """It is silent, or has to be set up."""
    ABSENT = auto()
    """It has been silent for so long that the rest of the rig carries on without it."""
    SETTLING = auto()
    """It is set up, and we are waiting to learn where its shafts come to rest."""
    READY = auto()
    """Its shafts are where we believe, and it takes moves."""
    DIAGNOSING = auto()
    """A shaft was out of place, and we are finding out why."""

    # While a stop or a release is wanted:
    STOPPING = auto()
    """It is being sent to the safe state, and has not been seen there."""
    UNREACHED = auto()
    """That failed, so it is being connected again."""
    SAFE = auto()
    """Every shutter has been seen in the safe state."""
    BLOCKED = auto()
    """It obeys, but some shaft is jammed or dead."""


class Trigger(Enum):
    SERVICE_WANTED = auto()
    SAFETY_WANTED = auto()
    DONE = auto()
    """The state's own work has succeeded."""
    SILENCE = auto()
    LONG_SILENCE = auto()
    """Long enough for a watchdog to have fired and the shutters to have come to rest."""
    OBJECTION = auto()
    """The board answered, with a fault or a refusal."""
    ASTRAY = auto()
    """A shaft is not where it should be."""


_WHILE_SERVING = {
    Trigger.SAFETY_WANTED: State.STOPPING,
    Trigger.SILENCE: State.CONNECTING,
    Trigger.LONG_SILENCE: State.CONNECTING,
    Trigger.OBJECTION: State.CONNECTING,
}
_WHILE_STOPPING = {
    Trigger.SERVICE_WANTED: State.CONNECTING,
    Trigger.SAFETY_WANTED: State.STOPPING,
    Trigger.SILENCE: State.UNREACHED,
    Trigger.LONG_SILENCE: State.UNREACHED,
    Trigger.OBJECTION: State.UNREACHED,
}

TRANSITIONS: dict[State, dict[Trigger, State]] = {
    State.CONNECTING: _WHILE_SERVING | {Trigger.DONE: State.SETTLING, Trigger.LONG_SILENCE: State.ABSENT},
    State.ABSENT: _WHILE_SERVING | {Trigger.DONE: State.SETTLING, Trigger.LONG_SILENCE: State.ABSENT},
    State.SETTLING: _WHILE_SERVING | {Trigger.DONE: State.READY},
    State.READY: _WHILE_SERVING | {Trigger.ASTRAY: State.DIAGNOSING},
    State.DIAGNOSING: _WHILE_SERVING | {Trigger.DONE: State.SETTLING},
    State.STOPPING: _WHILE_STOPPING | {Trigger.DONE: State.SAFE, Trigger.ASTRAY: State.BLOCKED},
    State.UNREACHED: _WHILE_STOPPING | {Trigger.DONE: State.STOPPING},
    State.SAFE: _WHILE_STOPPING | {Trigger.ASTRAY: State.STOPPING},
    State.BLOCKED: _WHILE_STOPPING | {Trigger.ASTRAY: State.STOPPING},
}
