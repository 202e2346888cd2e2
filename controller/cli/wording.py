"""How a run's gains and its baseline are put, in the terminal and in a report alike."""

from collections.abc import Iterator, Sequence

from controller.cli.common import formatted
from controller.serving.summary import Baseline, UserSummary

_LEAST_SHOWN_RATE = 0.001


def decibel_table(
    users: Sequence[UserSummary], baseline: Baseline | None, has_truth: bool
) -> tuple[list[str], list[list[str]]]:
    """Headings and rows. An old log has no `baseline`."""
    table: dict[str, list[float | None]] = {
        "planned SNR": [each["planned_snr_db"] for each in users],
        f"{'delivered' if has_truth else 'estimated'} SNR": [each["delivered_snr_db"] for each in users],
    }
    if any(each["measured_snr_db"] is not None for each in users):
        table["measured SNR"] = [each["measured_snr_db"] for each in users]
    if baseline:
        by_user = {each["user"]: each for each in baseline["over_all_open"]}
        gains = [by_user.get(each["user"]) for each in users]
        table["all open*"] = [each["all_open_snr_db"] if each else None for each in gains]
        table["gain*"] = [each["gain_db"] if each else None for each in gains]
        table["feed (dBm)"] = [each["feed_dbm"] if each else None for each in gains]
    rows = [
        [str(each["user"]), *(formatted(column[row], ".1f") for column in table.values())]
        for row, each in enumerate(users)
    ]
    return ["user", *table], rows


DECIBEL_NOTE = "In dB. * Calculated, with every slot open at that user's own feed."


def baseline_lines(baseline: Baseline) -> Iterator[str]:
    """They follow the figure of `all_open_goodput`."""
    like_the_plan = "as the plan is" if baseline["feed"] == "fixed" else "to radiate as much as the plan"
    yield f"when fed {baseline['all_open_feed_dbm']:.1f} dBm, {like_the_plan}"
    if baseline["all_open_sum_rate"] > baseline["all_open_goodput"] + _LEAST_SHOWN_RATE:
        yield f"or {baseline['all_open_sum_rate']:.3f} if users under the minimum rate count too"
    if baseline["feed"] != "fixed":
        yield f"or {baseline['all_open_same_feed_sum_rate']:.3f} for all users, at the same feed as the plan"
    yield baseline["all_open_source"]
