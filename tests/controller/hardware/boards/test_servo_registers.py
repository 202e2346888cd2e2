"""Bus servos whose registers are not as shipped: what is set, what is noted, and what is refused."""

import asyncio
import re

import numpy as np
import pytest

from controller.control.assembly import LoadedConfig
from controller.errors import RigError
from controller.supervision.stopping.making_safe import make_safe
from firmware_protocol import dynamixel, feetech
from firmware_protocol.servobus import Instruction
from tests.support.paths import ROOT
from tests.support.rigs import Recording, is_shut, now

bus_servos = pytest.mark.parametrize("driver", ["dynamixel", "feetech"])
STOPS_AT_SPEED_0 = {feetech.PHASE: feetech.FINE_SPEED}
MULTI_TURN = {feetech.PHASE: feetech.FINE_SPEED | feetech.ZERO_IS_FULL_SPEED | feetech.MULTI_TURN}


def rig(driver, registers=None, only=None, faults=(), slots=4, **settings):
    """`registers` go into every servo, or into the one whose index is `only`."""
    run = Recording(
        boards__1__driver=driver,
        cable__slots=slots,
        room={"users": 2, "length_m": 8, "width_m": 4},
        schedule__mode="dynamic",
        emulator={"ideal": True, "faults": list(faults)},
        **settings,
    )
    run.device, run.board = run.parts.emulator.devices[0], run.parts.boards[0]
    run.at = run.parts.clock.loop.call_at
    for index in range(slots) if only is None else [only]:
        for register, value in (registers or {}).items():
            run.device.put(index, register, value)
    return run


def scan(run):
    """Gives the problems and the notes as text, after checking that nothing was written."""
    receive, sent = run.device.receive, []
    run.device.receive = lambda data, now: sent.append(run.device.codec.open(data)) or receive(data, now)
    (report,) = run.parts.clock.run(run.control.scan())["boards"]
    assert {each.code for each in sent if each} <= {Instruction.PING, Instruction.READ, Instruction.SYNC_READ}
    return "\n".join(report["problems"]), "\n".join(report["notes"])


def runs_cleanly(run, frames=2):
    run.run(frames)
    assert run.faults == [] and run.summary["disturbed_grants"] == 0 and run.summary["unsafe"] == []
    assert max(run.summary["travel"]) > 0.5 and run.device.eeprom_writes == 0
    return True


def kinds(run):
    return [fault.kind for fault in run.faults]


def name_case(value):
    return "+".join(f"{r.address}={v}" for r, v in value.items()) if isinstance(value, dict) else None


@bus_servos
def test_servos_as_shipped_need_no_note(driver):
    assert scan(rig(driver)) == ("", "")


@pytest.mark.parametrize(
    ("driver", "registers"),
    [
        ("feetech", STOPS_AT_SPEED_0),
        ("feetech", {feetech.PHASE: 0}),
        ("feetech", {feetech.GOAL_SPEED: 300}),
        ("feetech", {feetech.ACCELERATION: 10}),
        ("feetech", {feetech.TORQUE_LIMIT: 100}),
        ("dynamixel", {dynamixel.PROFILE_VELOCITY: 30}),
        ("dynamixel", {dynamixel.PROFILE_VELOCITY: 1000, dynamixel.PROFILE_ACCELERATION: 5}),
        ("dynamixel", {dynamixel.DRIVE_MODE: dynamixel.TIME_BASED_PROFILE, dynamixel.PROFILE_VELOCITY: 900}),
        ("dynamixel", {dynamixel.GOAL_PWM: 50}),
    ],
    ids=name_case,
)
def test_what_another_program_left_in_ram_is_set(driver, registers):
    assert runs_cleanly(rig(driver, registers))


def test_a_set_up_that_is_lost_on_the_wire_is_sent_again():
    run, lost = rig("feetech", STOPS_AT_SPEED_0), []
    receive = run.device.receive

    def lose_both_copies(data, now):
        if data[4:6] == bytes([Instruction.SYNC_WRITE, feetech.GOAL_SPEED.address]) and len(lost) < 2:
            lost.append(data)
            return b""
        return receive(data, now)

    run.device.receive = lose_both_copies
    assert runs_cleanly(run) and len(lost) == 2


def test_a_firmware_that_trims_the_speed_is_accepted():
    run = rig("feetech", STOPS_AT_SPEED_0)
    receive = run.device.receive

    def trim(data, now):
        for index in range(4):
            run.device.put(index, feetech.GOAL_SPEED, min(run.device.get(index, feetech.GOAL_SPEED), 4000))
        return receive(data, now)

    run.device.receive = trim
    assert runs_cleanly(run)


@pytest.mark.parametrize("low", [0, 1800])
def test_setting_the_speed_does_not_let_a_servo_chase_an_old_goal(low):
    run = rig("feetech", STOPS_AT_SPEED_0 | {feetech.MIN_POSITION: low})
    run.board.limits.low[:] = 1800  # With a limit of 1800, the shafts start beyond it.
    run.device.receive(run.device.codec.write(2, feetech.GOAL.address, feetech.GOAL.pack(2300)), 0)

    async def main():
        await run.board.connect(1)
        await asyncio.sleep(1)

    run.parts.clock.run(main())
    assert run.device.get(1, feetech.GOAL_SPEED) > 0 and run.parts.emulator.positions()[1] == 1707


def test_a_brown_out_that_the_next_goal_hides_is_noticed():
    run = rig("feetech", STOPS_AT_SPEED_0)

    def brown_out_unseen():
        goal = feetech.GOAL.pack(run.device.get(2, feetech.GOAL))
        run.device.brown_out(2, now(run))
        run.device.receive(run.device.codec.write(3, feetech.GOAL.address, goal), now(run))

    run.at(2, brown_out_unseen)
    assert kinds(run.run(5)) == ["restart", "recovered"] and "actuator 3 lost" in run.faults[0].message
    assert is_shut(run) and not run.dwells[-1].missed


@pytest.mark.parametrize("fault", ["brownout", "overload"])
@pytest.mark.parametrize(
    "backup", [{dynamixel.PROFILE_VELOCITY: 20}, {dynamixel.STATUS_RETURN_LEVEL: 0}], ids=name_case
)
def test_a_backup_restored_at_a_restart_is_overwritten(fault, backup):
    startup = {dynamixel.STARTUP: dynamixel.RESTORE_RAM | dynamixel.TORQUE_ON_AT_START}
    run = rig("dynamixel", startup, faults=[{"kind": fault, "actuator": 3, "at_s": 2}])
    run.device.backup = backup
    run.run(8)
    assert kinds(run)[-1] == "recovered" and not {"slow", "jam"} & set(kinds(run))
    assert not run.control.rig.state.stuck and run.summary["unsafe"] == []
    assert [run.device.get(2, register) for register in backup] != list(backup.values())


@pytest.mark.parametrize("only", [None, 0, 2])
def test_a_dynamixel_that_answers_only_pings_is_made_to_talk(only):
    mute = {dynamixel.STATUS_RETURN_LEVEL: 0}
    problems, notes = scan(rig("dynamixel", mute, only))
    assert not problems and "Status Return Level (register 68) is probably 0" in notes
    assert runs_cleanly(rig("dynamixel", mute, only))


@pytest.mark.parametrize(
    ("driver", "registers", "note"),
    [
        ("dynamixel", {dynamixel.MODEL: 1020}, "(register 0) is 1020"),
        ("dynamixel", {dynamixel.DRIVE_MODE: dynamixel.REVERSE}, "(register 10) is 1, whose bit 0 reverses"),
        ("dynamixel", {dynamixel.SECONDARY_ID: 100}, "(register 12) is 100"),
        ("dynamixel", {dynamixel.HOMING_OFFSET: -300}, "(register 20) is -300, which shifts"),
        ("dynamixel", {dynamixel.HOMING_OFFSET: 2000}, "(register 20) is 2000, which position mode ignores"),
        ("dynamixel", {dynamixel.MOVING_THRESHOLD: 500}, "(register 24) is 500"),
        ("dynamixel", {dynamixel.PWM_LIMIT: 880}, "(register 36) is 880"),
        ("dynamixel", {dynamixel.STARTUP: 2}, "(register 60) is 2"),
        ("dynamixel", {dynamixel.PWM_SLOPE: 5}, "(register 62) is 5, where others of its model have 140"),
        ("dynamixel", {dynamixel.I_GAIN: 50}, "(register 82) is 50, where others of its model have 0"),
        ("dynamixel", {dynamixel.P_GAIN: 100}, "(register 84) is 100, below the 400"),
        ("feetech", {feetech.MODEL: 2825}, "(register 3) is 2825"),
        ("feetech", {feetech.MAX_TORQUE: 500}, "(register 16) is 500"),
        ("feetech", MULTI_TURN, "(register 18) is 28, whose bit 4 turns on multi-turn"),
        ("feetech", {feetech.PHASE: 0x8D}, "(register 18) is 141, whose bit 7 reverses"),
        ("feetech", {feetech.P_GAIN: 16}, "(register 21) is 16, where others of its model have 32"),
        ("feetech", {feetech.NEGATIVE_DEAD_BAND: 8}, "(register 27) is 8"),
        ("feetech", {feetech.RESOLUTION: 2}, "(register 30) is 2"),
        ("feetech", {feetech.OFFSET: 0x800 + 300}, "(register 31) is -300"),
        ("feetech", {feetech.SPEED_LIMIT: 30}, "(register 84) is 30, so a stroke takes 455 ms"),
        ("feetech", {feetech.ACCELERATION_LIMIT: 50}, "(register 85) is 50, so a stroke may take 739 ms"),
    ],
    ids=name_case,
)
def test_what_only_the_makers_tool_can_change_is_noted_and_still_runs(driver, registers, note):
    problems, notes = scan(rig(driver, registers, only=2))
    assert not problems and re.search(f"^actuator 3: .*{re.escape(note)}", notes, re.MULTILINE)
    slow_enough = {"actuators__stroke_ms": 780, "emulator__stroke_ms": 100, "schedule__dwell_ms": 1000}
    run = rig(driver, registers, only=2, **slow_enough).run(1)
    assert run.faults == [] and run.summary["unsafe"] == [] and run.device.eeprom_writes == 0
    assert all(run.device.get(2, register) == value for register, value in registers.items())


def test_one_note_covers_every_servo_with_the_same_finding():
    run = rig("dynamixel", slots=6)
    for index in range(6):
        run.device.put(index, dynamixel.HOMING_OFFSET, 10 + index)
    (note,) = scan(run)[1].splitlines()
    assert note.startswith(
        "actuators 1, 2, 3, 4, 5, 6: Homing Offset (register 20) is 10 or 11 or 12 or 13 and"
    )


@pytest.mark.parametrize(
    ("driver", "registers", "reason"),
    [
        ("dynamixel", {dynamixel.MODEL: 2000}, "model 2000, whose control table differs"),
        ("dynamixel", {dynamixel.MODE: 1}, "operating mode 1 (register 11); set position mode, 3"),
        ("dynamixel", {dynamixel.SECONDARY_ID: 4}, "(register 12) is 4, so it would take another"),
        ("dynamixel", {dynamixel.PWM_LIMIT: 0}, "(register 36) is 0, so the shaft cannot move"),
        ("dynamixel", {dynamixel.P_GAIN: 0}, "(register 84) is 0, so the shaft cannot move"),
        ("feetech", {feetech.BIG_ENDIAN: 1}, "is an SCS servo"),
        ("feetech", {feetech.MAX_TORQUE: 0}, "(register 16) is 0, so the shaft cannot move"),
        ("feetech", {feetech.P_GAIN: 0}, "(register 21) is 0, so the shaft cannot move"),
        ("feetech", MULTI_TURN, "multi-turn feedback, and the position reads 5803"),
    ],
    ids=name_case,
)
@pytest.mark.parametrize("only", [None, 2])
def test_scan_and_run_both_refuse_what_cannot_work(driver, registers, reason, only):
    scanned, run = rig(driver, registers, only), rig(driver, registers, only)
    scanned.device.turns = run.device.turns = [1] * 4
    problems, notes = scan(scanned)
    assert problems and reason in problems + notes
    with pytest.raises(RigError, match=re.escape(reason)):
        run.run(1)
    assert run.moves == [] and run.device.eeprom_writes == 0


def test_a_feetech_without_sync_read_is_named():
    run = rig("feetech")
    run.device._answers = lambda index, code: code != Instruction.SYNC_READ
    assert "Sync Read is not answered, though single reads are" in scan(run)[0]


def test_a_firmware_without_the_factory_registers_still_runs():
    run = rig("feetech")
    receive, factory = run.device.receive, bytes([Instruction.SYNC_READ, feetech.SPEED_LIMIT.address])
    run.device.receive = lambda data, now: b"" if data[4:6] == factory else receive(data, now)
    assert runs_cleanly(run)


def test_a_servo_that_cannot_work_does_not_keep_the_rest_from_going_safe():
    run = rig("feetech", {feetech.P_GAIN: 0}, only=2)
    run.device.shutters.command(np.full(4, 2300.0), 0)
    run.parts.clock.stall(1)
    loaded = run.parts.loaded
    (verdict,) = run.parts.clock.run(
        make_safe(run.parts.boards, loaded.actuators, loaded.config, clear=False)
    )
    assert not verdict.safe and "actuator 3 is unusable, as the P gain" in verdict.state
    assert run.parts.emulator.positions().tolist() == [1707, 1707, 2300, 1707]


@bus_servos
def test_the_wrong_supply_is_named_by_scan_and_by_run(driver):
    scanned, run = rig(driver), rig(driver)
    scanned.device.volts = run.device.volts = 12.0
    assert "actuators 1, 2, 3, 4: the input voltage is 12.0 V, not within its limits" in scan(scanned)[0]
    with pytest.raises(RigError, match=r"input voltage is 12\.0 V"):
        run.run(1)


@bus_servos
def test_a_run_waits_out_a_wrong_supply(driver):
    run = rig(driver)
    run.at(4, setattr, run.device, "volts", run.device.volts)
    run.at(2, setattr, run.device, "volts", 3.0)
    assert kinds(run.run(10)) == ["servo", "mismatch", "recovered"] and "3.0 V" in run.faults[1].message
    assert not run.control.rig.state.stuck and not run.dwells[-1].missed


@bus_servos
def test_one_servo_with_the_wrong_supply_is_planned_around(driver):
    limit = {{"dynamixel": dynamixel, "feetech": feetech}[driver].MAX_VOLTAGE: 45}
    problems, notes = scan(rig(driver, limit, only=2))
    assert not problems and "actuator 3: the input voltage" in notes
    assert list(rig(driver, limit, only=2).run(1).control.rig.state.stuck) == [2]


def test_a_voltage_error_whose_cause_has_passed_is_cleared():
    latched = {dynamixel.HARDWARE_ERROR: dynamixel.VOLTAGE_ERROR}
    problems, notes = scan(rig("dynamixel", latched))
    assert not problems and "which means input voltage; a run will try to clear it" in notes
    assert runs_cleanly(rig("dynamixel", latched))


def test_an_error_in_every_servo_that_will_not_clear_is_not_called_silence():
    run = rig("dynamixel")
    run.device._sense_supply = lambda index: run.device.put(index, dynamixel.HARDWARE_ERROR, 0x04)
    with pytest.raises(RigError, match=r"no servo is working.*overheating"):
        run.run(1)


@pytest.mark.parametrize(
    ("driver", "registers"),
    [
        ("feetech", {}),
        ("feetech", {feetech.PHASE: feetech.ZERO_IS_FULL_SPEED}),
        ("dynamixel", {dynamixel.MOVING_THRESHOLD: 0}),
    ],
    ids=name_case,
)
def test_one_step_of_speed_at_rest_is_not_motion_but_a_move_is(driver, registers):
    run = rig(driver, registers)
    run.device.speed_noise = [1, -1, 0, 1]

    async def main():
        await run.board.connect(1)
        await run.board.move(np.array([2389, -1, -1, -1]), now(run) + 0.01)
        await asyncio.sleep(0.05)
        during = await run.board.status()
        await asyncio.sleep(1)
        return during.moving.tolist(), (await run.board.status()).moving.tolist()

    assert run.parts.clock.run(main()) == ([True, False, False, False], [False] * 4)


@bus_servos
def test_a_crowded_bus_gets_a_note(driver):
    assert "16 servos share this bus" in scan(rig(driver, slots=16))[1]
    assert "share this bus" not in scan(rig(driver, slots=15))[1]


@bus_servos
def test_the_split_shown_in_a_starter_loads(driver, tmp_path):
    text = (ROOT / "configs" / f"{driver}.toml").read_text()
    text = re.sub(r"^# (?=\[\[boards|driver|port|baud|address)", "", text, flags=re.MULTILINE)
    (tmp_path / "rig.toml").write_text(text)
    boards = LoadedConfig.load(tmp_path / "rig.toml").layout.boards
    assert [board.count for board in boards] == [13, 13, 12, 12] and len({each.port for each in boards}) == 4


@bus_servos
@pytest.mark.parametrize("first", [[], [49, 7, 30]])
def test_each_servo_is_stamped_just_before_it_was_sampled(driver, first):
    """Every shaft is on the same steady move, so the position that it reports tells the time."""
    run = rig(driver, slots=50, emulator__stroke_ms=150)
    if driver == "dynamixel":
        run.device.put(3, dynamixel.RETURN_DELAY, 10)

    async def main():
        await run.board.connect(1)
        await run.board.status()
        run.board.read_first(first)
        started = now(run)
        run.device.shutters.command(np.full(50, 2389.0), started)
        return started, await run.board.status()

    started, status = run.parts.clock.run(main())
    truly_at = started + (status.positions - 1707) / 682 * 0.150
    half_a_count_s = 0.150 / 682 / 2
    assert (truly_at - status.sampled_at > -half_a_count_s).all()
    assert (truly_at - status.sampled_at < 0.002).all() and np.ptp(truly_at) > 0.015
    assert np.argsort(status.sampled_at).tolist() == first + [n for n in range(50) if n not in first]


def test_a_servo_that_was_not_read_has_no_time():
    run = rig("dynamixel")

    async def main():
        await run.board.connect(1)
        await run.board.status()
        run.board.read_first([2])
        run.device.unplugged.add(2)
        return await run.board.status()

    assert np.isnan(run.parts.clock.run(main()).sampled_at).tolist() == [False, False, True, False]


def test_every_servo_in_the_wrong_mode_is_named_at_once():
    problems, _ = scan(rig("dynamixel", {dynamixel.MODE: 1}))
    assert "actuators 1, 2, 3, 4 are in operating mode 1" in problems


def test_a_speed_that_stays_at_0_is_named_and_not_taken_for_a_jam():
    run = rig("feetech", STOPS_AT_SPEED_0)
    receive = run.device.receive

    def forgetful(data, now):
        reply = receive(data, now)
        for index in range(4):
            run.device.put(index, feetech.GOAL_SPEED, 0)
        return reply

    run.device.receive = forgetful
    with pytest.raises(RigError, match=r"register 46\) stays at 0"):
        run.run(1)
