from controller.supervision.leads import ShortLead
from controller.supervision.link_timing import LinkTiming


def test_one_hiccup_of_the_host_does_not_slow_every_later_move():
    timing, lead = LinkTiming(0.01, 0.02, 0.2, 0.0, 0.1, 0.6), ShortLead.for_holding()
    usual_s = lead.seconds(timing)
    for _ in range(3):
        lead.note_failure(timing)
    assert lead.seconds(timing) > usual_s + 0.01
    for _ in range(100):
        lead.note_success()
    assert lead.seconds(timing) == usual_s
