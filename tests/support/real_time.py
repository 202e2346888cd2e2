"""Checks of a run on the wall clock. A busy host may miss dwells, so they allow for all but one."""

from itertools import groupby

import numpy as np

from controller.files.jsonl import read_records


def check_moves(moves, log, actuators=slice(None), tolerance=0):
    """`moves` are the positions that one board truly took, leaving out the safe state. Gives the first plan.

    They must hold those of every dwell that stood, in order, and nothing that was not planned. If nothing
    went wrong, they are exactly the plan's last positions and then each dwell's.
    """
    records = [record for _, record in read_records(log)]
    plans = {record["number"]: record for record in records if record["type"] == "plan"}
    dwells = [record for record in records if record["type"] == "dwell"]

    def is_at(move, positions):
        return np.allclose(move, positions[actuators], rtol=0, atol=tolerance)

    def positions_in(dwell):
        plan = plans[dwell["plan"]]
        return plan["positions"][plan["users"].index(dwell["user"])]

    stood, rest = [positions_in(dwell) for dwell in dwells if not dwell["missed"]], iter(moves)
    changes = [
        positions for positions, _ in groupby(stood)
    ]  # After missed dwells, there may be no move to make.
    assert stood and all(any(is_at(move, positions) for move in rest) for positions in changes)
    planned = [positions for plan in plans.values() for positions in plan["positions"]]
    assert all(any(is_at(move, positions) for positions in planned) for move in moves)
    if len(stood) == len(dwells) and not records[-1]["faults"]:
        assert len(moves) == 1 + len(stood) and is_at(moves[0], plans[1]["positions"][-1])
    return plans[1]
