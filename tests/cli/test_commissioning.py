import json
from pathlib import Path

import pytest

from fieldbridge.files import load_profile, load_site
from tests.cli.command import on_terminal, run, start
from tests.cli.sites import site_for, write_site
from tests.common.commissioning.line import CURRENT, GRIPPER, ROTARY, SENSOR, Line, device, url_of

QUICK = ("--timeout", "0.15")
AT_9600 = ("--baudrate", "9600", *QUICK)


async def test_scan_finds_devices_at_their_own_baud_rates_and_only_reads():
    line = Line(device(ROTARY, 1), device(CURRENT, 1), device(SENSOR, 2))
    for each, rate in zip(line.devices.values(), (115200, 9600, 38400), strict=True):
        each.tune(rate)
    async with url_of(line) as url:
        rates = "115200,38400,9600"
        ended = await run("scan", url, "--addresses", "1-2", "--baudrate", rates, "--json", *QUICK)
    assert json.loads(ended.out) == [
        {"address": 1, "baudrate": 115200, "framing": "rtu", "profile": ROTARY},
        {"address": 1, "baudrate": 9600, "framing": "rtu", "profile": CURRENT},
        {"address": 2, "baudrate": 38400, "framing": "rtu", "profile": SENSOR},
    ]
    assert (ended.status, line.writes) == (0, [])


async def test_a_port_that_ignores_the_baud_rate_shows_each_device_once():
    async with url_of(Line(device(CURRENT, 2))) as url:
        ended = await run("scan", url, "--addresses", "2", "--baudrate", "9600,4800", *QUICK)
    assert ended.out == f"address 2, 9600 baud, RTU: {CURRENT}\n"
    assert "other line settings" in ended.err


async def test_scan_hints_that_two_devices_may_share_an_address():
    async with url_of(Line(device(CURRENT, 2), device(GRIPPER, 2))) as url:
        ended = await run("scan", url, "--addresses", "2", *AT_9600)
    assert "two devices may share" in ended.out


async def test_ctrl_c_keeps_the_finds_and_writes_a_site_that_works(tmp_path):
    site = tmp_path / "site.yaml"
    async with url_of(Line(device(SENSOR, 0x80))) as url:
        async with start("scan", url, "--json", "--output", site, *AT_9600) as running:
            await running.sees(SENSOR)
            ended = await running.stop()
        assert [find["address"] for find in json.loads(ended.out)] == [0x80]
        assert (await run("read", site, f"{SENSOR}_128", "displacement")).status == 0


async def test_what_scan_cannot_know_is_a_gap_that_check_names(tmp_path):
    line = Line(device(CURRENT, 2), device(GRIPPER, 3))
    line.at(3).inject(2)
    site = tmp_path / "site.yaml"
    async with url_of(line, "tcp") as url:
        await run("scan", url, "--addresses", "2,3", "--output", site, *QUICK)
    ended = await run("check", site)
    option, profile = ended.err.splitlines()
    assert (ended.status, "full_scale" in option, "profile" in profile) == (2, True, True)


async def test_on_a_terminal_scan_shows_the_time_left_and_asks_for_a_required_option(tmp_path):
    site = tmp_path / "site.yaml"
    async with (
        url_of(Line(device(CURRENT, 2))) as url,
        on_terminal("scan", url, "--addresses", "2-4", "--output", site, *AT_9600) as running,
    ):
        await running.sees("left(?s:.*)Enter leaves a gap")
        running.type("0,5\n")
        await running.sees("0,5(?s:.*)Enter leaves a gap")
        running.type("25\n")
        await running.ended()
    assert load_site(site).buses[0].devices[0].options == {"full_scale": 25}


async def test_scan_recognises_a_users_profile_and_the_site_finds_its_file(tmp_path):
    (tmp_path / "my profiles").mkdir()
    (tmp_path / "my profiles" / "broken.yaml").write_text("points: 7")
    path = tmp_path / "my profiles" / "Zähler #1.yaml"
    path.write_text("points: {volts: {register: 0}}\nfingerprint: [{register: 9, values: [77]}]\n")
    site = tmp_path / "site.yaml"
    async with url_of(Line(device(load_profile(path), 2))) as url:
        await run("scan", url, "--addresses", "2", "--profile", path.parent, "-o", site, *AT_9600)
    assert load_site(site).buses[0].devices[0].profile.name == "Zähler #1"


async def test_a_device_at_other_line_settings_is_a_comment_in_a_site_that_is_valid(tmp_path):
    line = Line(device(SENSOR, 2), device(GRIPPER, 2))
    for each, rate in zip(line.devices.values(), (9600, 4800), strict=True):
        each.tune(rate)
    site = tmp_path / "site.yaml"
    async with url_of(line) as url:
        await run("scan", url, "--addresses", "2", "--baudrate", "9600,4800", "-o", site, *QUICK)
    assert [each.profile.name for each in load_site(site).buses[0].devices] == [SENSOR]
    assert "# Found at 4800 baud" in site.read_text()


@pytest.mark.parametrize(
    "words",
    [
        "scan sim:// --addresses 2 --baudrate 9600",
        "registers sim:// 2 17",
        "configure SITE feed --address 9 -y",
    ],
)
async def test_commissioning_commands_trace_their_frames(tmp_path, words):
    site = write_site(tmp_path, "sim://", [device(CURRENT, 2, "feed")])
    ended = await run(*(site if word == "SITE" else word for word in words.split()), "--trace")
    assert (ended.status, "> 02 03" in ended.err, "< 02 03" in ended.err) == (0, True, True)


async def test_scan_overwrites_nothing(tmp_path):
    site = tmp_path / "site.yaml"
    site.write_text("mine")
    ended = await run("scan", "sim://", "--output", site)
    assert (ended.status, site.read_text()) == (2, "mine")


@pytest.mark.parametrize(
    "words", ["--addresses 0-5", "--addresses 9-3", "--baudrate fast", "--framing x"]
)
async def test_a_bad_search_is_refused_in_one_line(words):
    ended = await run("scan", "sim://", *words.split())
    assert (ended.status, len(ended.err.splitlines())) == (2, 1)


async def test_scan_fails_on_a_missing_port(tmp_path):
    ended = await run("scan", tmp_path / "port", "--json")
    assert (ended.status, ended.out) == (1, "")


@pytest.mark.parametrize(("answer", "status", "address"), [("y\n", 0, 7), ("\n", 1, 1), ("", 2, 1)])
async def test_configure_shows_the_change_and_makes_it_only_when_agreed(
    tmp_path, answer, status, address
):
    line = Line(device(CURRENT, 1, "feed"))
    async with site_for(line, tmp_path) as site:
        ended = await run("configure", site, "feed", "--address", "7", stdin=answer)
    assert (ended.status, line.at(1).address) == (status, address)
    assert "from 1 to 7" in ended.err
    assert ("address: 7" in ended.out) == (status == 0)


async def test_configure_says_when_a_power_cycle_is_needed_and_what_the_site_must_say(tmp_path):
    async with site_for(Line(device(ROTARY, 1, "hand")), tmp_path) as site:
        ended = await run(
            "configure", site, "hand", "--baudrate", "19200", "--parity", "E", "--yes"
        )
    assert ended.status == 0
    assert all(each in ended.out for each in ("power cycle", "baudrate: 19200", "parity: even"))


async def test_configure_tells_a_bad_request_from_a_wrong_device(tmp_path):
    line = Line(device(CURRENT, 1, "feed"))
    async with site_for(line, tmp_path) as site:
        assert (await run("configure", site, "feed", "--factory-reset", "-y")).status == 2
        line.remove("feed")
        line.add(device("adlee_ap", 1))
        ended = await run("configure", site, "feed", "--address", "2", "-y")
    assert (ended.status, "fingerprint" in ended.err, line.writes) == (1, True, [])


async def test_registers_shows_a_float_in_its_word_order_and_which_registers_are_missing(tmp_path):
    path = tmp_path / "meter.yaml"
    path.write_text(
        "points: {v: {register: 16, table: input, type: float32, word_order: low_first}}"
    )
    line = Line(device(load_profile(path), 4))
    line.at(4).set("v", 230.5)
    async with url_of(line) as url:
        whole = await run("registers", url, 4, "0x10", 2, "--table", "input")
        partly = await run("registers", url, 4, 17, 2, "--table", "input")
    (row,) = (each for each in whole.out.splitlines() if "230.5" in each)
    assert (whole.status, row.split()[:2]) == (0, ["16-17", "low_first"])
    assert whole.out in (Path(__file__).parents[2] / "docs/commissioning.md").read_text()
    assert (partly.status, "4366" in partly.out, "refused (02)" in partly.out) == (1, True, True)
