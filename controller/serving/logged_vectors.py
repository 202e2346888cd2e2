"""Leaves out of a log the vectors that were never held, and those that it has given already.

Following revises the plan in every dwell, so only one of a revision's vectors is likely to be used.
"""

from collections import deque
from typing import Any

from controller.planning.revising import REVISED

Record = dict[str, Any]

VECTOR_KEYS = ("positions", "apertures")
_PLANS_IN_FLIGHT = 8
"""A dwell ends after the plans of the next one or two have been adopted."""


class LoggedVectors:
    """Show it each record that goes into the log, by `note`, once that has been written."""

    def __init__(self) -> None:
        self._latest: dict[int, Record] = {}
        """For each user of the last whole plan, the vector that the log gave last."""
        self._whole_plan = 0
        self._revisions: deque[Record] = deque(maxlen=_PLANS_IN_FLIGHT)

    def as_logged(self, record: Record) -> Record:
        if record["type"] == "plan" and record["reason"].endswith(REVISED):
            if record["users"] == list(self._latest):
                self._revisions.append(record)
                return {key: value for key, value in record.items() if key not in VECTOR_KEYS}
        elif record["type"] == "dwell":
            plan = next((each for each in self._revisions if each["number"] == record["plan"]), None)
            if plan and (vector := _vectors_of(plan)[record["user"]]) != self._latest.get(record["user"]):
                return record | vector
        return record

    def note(self, logged: Record) -> None:
        if logged["type"] == "plan" and "positions" in logged:
            self._latest, self._whole_plan = _vectors_of(logged), logged["number"]
        elif "positions" in logged and logged["plan"] > self._whole_plan:
            self._latest[logged["user"]] = {key: logged[key] for key in VECTOR_KEYS}


def _vectors_of(plan: Record) -> dict[int, Record]:
    return {user: {key: plan[key][index] for key in VECTOR_KEYS} for index, user in enumerate(plan["users"])}
