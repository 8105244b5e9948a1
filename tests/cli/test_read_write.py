import json
import signal

import pytest

from tests.cli.command import run, start
from tests.cli.sites import site_for, write_site
from tests.common.commissioning.line import CURRENT, ROTARY, Line, delayed, device
from tests.support import until


@pytest.fixture
def line():
    return Line(
        device(ROTARY, 1, "gripper"), device(CURRENT, 2, "feed"), device("adlee_ap", 3, "belt")
    )


@pytest.fixture
async def site(line, tmp_path):
    elsewhere = {"url": str(tmp_path / "no such port")}
    async with site_for(line, tmp_path, more_buses=[elsewhere]) as path:
        yield path


async def test_read_prints_scaled_values_and_traces_the_frames_apart_from_them(line, site):
    line.at(2).set("current", 2.5)
    ended = await run("read", site, "feed", "current", "--json", "--trace")
    assert (ended.status, json.loads(ended.out)) == (0, {"current": 2.5})
    assert "02 03 00 11 00 01" in ended.err
    assert "02 03 02 02 EE" in ended.err


async def test_read_prints_the_rest_when_a_point_fails(line, site):
    line.at(2).inject(4, "current")
    ended = await run("read", site, "feed", "--json")
    values = json.loads(ended.out)
    assert (ended.status, values["current"], values["model"]) == (1, None, "CTS3")
    assert "device_failure" in ended.err


async def test_a_point_that_the_model_lacks_fails_only_when_asked_for(line, site):
    line.at(1).lack("speed")
    assert (await run("read", site, "gripper")).status == 0
    assert (await run("read", site, "gripper", "speed")).status == 1


async def test_a_silent_device_gets_one_message(line, site):
    line.at(2).silent = True
    ended = await run("read", site, "feed", "--json")
    assert (ended.status, set(json.loads(ended.out).values())) == (1, {None})
    assert len(ended.err.splitlines()) == 1


async def test_write_takes_a_negative_value(line, site):
    ended = await run("write", site, "gripper", "target_angle", "-90")
    assert (ended.status, ended.err) == (0, "gripper: target_angle: done\n")
    assert line.at(1).get("target_angle") == -90


async def test_an_action_is_sent_once(line, site):
    assert (await run("write", site, "gripper", "initialize")).status == 0
    assert line.at(1).writes == [(0x0100, b"\0\1")]


@pytest.mark.parametrize("outcome", ["refused", "unconfirmed", "not_sent"])
async def test_write_tells_its_failures_apart(line, site, outcome, tmp_path):
    if outcome == "refused":
        line.at(2).inject(3, "filter_cutoff")
    elif outcome == "unconfirmed":
        line.lost = lambda request: request.pdu[0] == 0x10
    else:
        write_site(tmp_path, str(tmp_path / "unplugged"), [line.at(2).config])
    ended = await run("write", site, "feed", "filter_cutoff", "65.5", "--json")
    assert (ended.status, json.loads(ended.out)["outcome"]) == (1, outcome)
    assert outcome.replace("_", " ") in ended.err


async def test_a_signal_does_not_hide_the_outcome_of_a_write(line, tmp_path):
    line.trouble = delayed(2, 0.5)
    async with (
        site_for(line, tmp_path, timeout=2) as site,
        start("write", site, "feed", "filter_cutoff", "1") as running,
    ):
        await until(lambda: line.writes)
        ended = await running.stop(signal.SIGTERM)
    assert (ended.status, "done" in ended.err) == (0, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("read griper", 'did you mean "gripper"'),
        ("read gripper positon", 'did you mean "position"'),
        ("write gripper target_position 101", "101"),
        ("write gripper target_position nan", "number"),
        ("write gripper target_position", "target_position"),
        ("write gripper initialize 1", "initialize"),
        ("write gripper position 1", "read-only"),
        ("write gripper initialize --tarce", "no option --tarce"),
        ("write belt run", "unverified_controls"),
    ],
)
async def test_bad_input_gets_one_line_and_sends_nothing(line, site, words, message):
    command, *rest = words.split()
    ended = await run(command, site, *rest)
    assert (ended.status, ended.out, line.requests) == (2, "", [])
    (only,) = ended.err.splitlines()
    assert message in only
