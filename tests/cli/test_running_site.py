"""The other commands, while `serve` holds the line."""

import asyncio
import json
import signal
import socket
import stat
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from asyncua import Client, ua

from tests.cli.command import run, start
from tests.cli.sites import site_for
from tests.common.commissioning.line import CURRENT, ROTARY, SENSOR, Line, delayed, device
from tests.support import free_port, until


@pytest.fixture
def line():
    return Line(
        device(ROTARY, 1, "gripper"),
        device(CURRENT, 2, "meter"),
        device("eacon_ec6000", 3, "drive"),
        device(SENSOR, 128, "gauge"),
    )


@asynccontextmanager
async def serving(site, **keys):
    async with start("serve", site, **keys) as running:
        running.url = (await running.sees(r"Serving .* (opc.tcp://\S+)\s"))[1]
        yield running


class Edited:
    def __init__(self, site):
        self._site, self.keys = site, json.loads(site.read_text())
        self.bus = self.keys["buses"][0]
        self.devices = self.bus["devices"]

    def save(self):
        self._site.write_text(json.dumps(self.keys, indent=1))


class Heard:
    def __init__(self):
        self.statuses, self.events = [], []

    def datachange_notification(self, node, value, data):
        self.statuses.append(data.monitored_item.Value.StatusCode.name)

    def event_notification(self, event):
        self.events.append(event)

    def verbs(self):
        return {c.Affected.Identifier: c.Verb for each in self.events for c in each.Changes}


async def test_a_reload_touches_only_what_changed_and_a_broken_file_nothing(line, tmp_path):
    async with site_for(line, tmp_path) as site:
        file, heard = Edited(site), Heard()
        gauge = file.devices.pop()
        file.save()
        async with serving(site) as serve, Client(serve.url) as client:
            position = client.get_node("ns=3;s=gripper.position")
            await until(lambda: _is_good(position))
            subscription = await client.create_subscription(10, heard)
            await subscription.subscribe_data_change(position)
            await subscription.subscribe_events(evtypes=ua.ObjectIds.GeneralModelChangeEventType)

            file.devices[1]["poll_interval"] = 0.2
            file.devices[2] = gauge
            file.save()
            ended = await run("reload", site)
            assert (ended.status, ended.out.splitlines()) == (
                0,
                ['added device "gauge"', 'changed device "meter"', 'removed device "drive"'],
            )
            await until(lambda: _is_good(client.get_node("ns=3;s=gauge.displacement")))
            await until(lambda: "gauge" in heard.verbs() and "drive" in heard.verbs())
            verbs = heard.verbs()
            assert (verbs["gauge"], verbs["drive"], "gripper" in verbs) == (1, 2, False)

            file.devices[0]["address"] = 999
            file.save()
            ended = await run("reload", site)
            assert (ended.status, "site.yaml:" in ended.err, "999" in ended.err) == (2, True, True)
            await serve.sees("999")

            file.devices[0]["address"] = 1
            file.devices.pop()
            file.save()
            serve.process.send_signal(signal.SIGHUP)
            await serve.sees('Reloaded: removed device "gauge"')
            assert set(heard.statuses) == {"Good"}


async def test_a_device_that_is_changed_shows_no_outage(line, tmp_path):
    async with site_for(line, tmp_path) as site:
        file, heard = Edited(site), Heard()
        async with serving(site) as serve, Client(serve.url) as client:
            position = client.get_node("ns=3;s=gripper.position")
            await until(lambda: _is_good(position))
            subscription = await client.create_subscription(10, heard)
            await subscription.subscribe_data_change(position, queuesize=10, sampling_interval=0)
            file.devices[0]["poll_interval"] = 0.2
            file.save()
            await run("reload", site)
            await until(lambda: heard.statuses.count("Good") == 2)
            past = await client.get_node("ns=3;s=gripper.Online").read_raw_history(numvalues=9)
    assert "BadNoCommunication" not in heard.statuses
    assert {each.Value.Value for each in past} == {True, None}


async def _is_good(node):
    return (await node.read_data_value(raise_on_bad_status=False)).StatusCode.is_good()


async def test_a_changed_profile_is_taken_up_and_a_taken_port_changes_nothing(tmp_path):
    profile, site = tmp_path / "tank.yaml", tmp_path / "site.yaml"
    profile.write_text("points:\n  level: {register: 0}\n")
    buses = "buses: [{url: 'sim://', devices: [{name: tank, profile: tank.yaml, address: 1}]}]\n"
    site.write_text(f"{buses}opcua: {{port: {free_port()}}}")
    async with serving(site) as serve:
        profile.write_text("points:\n  level: {register: 0}\n  flow: {register: 1}\n")
        assert (await run("reload", site)).out == 'changed device "tank"\n'
        with socket.create_server(("127.0.0.1", 0)) as taken:
            site.write_text(f"{buses}opcua: {{port: {taken.getsockname()[1]}}}")
            ended = await run("reload", site)
        assert (ended.status, "the port is in use" in ended.err) == (1, True)
        async with Client(serve.url) as client:
            await until(lambda: _is_good(client.get_node("ns=3;s=tank.flow")))


async def test_output_and_exit_status_are_the_same_through_serve(line, tmp_path):
    line.at(128).set("displacement", 7.5)
    async with site_for(line, tmp_path) as site:
        url = Edited(site).bus["url"]
        commands = [
            ("read", site, "gauge", "displacement"),
            ("write", site, "gripper", "target_position", "40", "--json"),
            ("write", site, "gripper", "target_position", "400"),
            ("write", site, "drive", "run_forward"),
            ("write", site, "drive", "stop"),
            ("registers", url, "1", "0x0103"),
            ("registers", url, "1", "0x7000"),
            ("registers", url, "77", "0", "--timeout", "0.1"),
            (
                "scan",
                url,
                "--addresses",
                "1,128",
                "--baudrate",
                "9600",
                "--parity",
                "none",
                "--json",
            ),
        ]
        alone = [await run(*each) for each in commands]
        written, line.requests = [each.pdu for each in line.writes], []
        async with serving(site) as serve:
            through = [await run(*each) for each in commands]
            assert (await run("ping", site, "meter", "--count", "2", "--interval", "0")).status == 0
            async with start("watch", site, "gauge") as watch:
                await watch.sees("7.500 mm")
                assert (await watch.stop()).status == 0
            assert "on the command line wrote 40 to 'gripper.target_position': done" in serve.err
    assert [each.status for each in alone] == [0, 0, 2, 2, 0, 0, 1, 1, 0]
    assert [(each.status, each.out) for each in through] == [(e.status, e.out) for e in alone]
    assert [each.err for each in through[:-1]] == [each.err for each in alone[:-1]]
    assert [each.pdu for each in line.writes] == written


async def test_configure_and_a_reload_move_a_device_to_a_new_address(line, tmp_path):
    async with site_for(line, tmp_path) as site, serving(site):
        assert (await run("configure", site, "gauge", "--address", "9", "--yes")).status == 0
        file = Edited(site)
        file.devices[-1]["address"] = 9
        file.save()
        assert (await run("reload", site)).out == 'changed device "gauge"\n'
        assert (await run("read", site, "gauge", "displacement")).status == 0


async def test_a_write_during_which_serve_dies_is_unconfirmed(line, tmp_path):
    async with site_for(line, tmp_path) as site, serving(site) as serve:

        def die(request, reply):
            if request in line.writes:
                serve.process.kill()
                return None
            return reply

        line.trouble = die
        ended = await run("write", site, "gripper", "target_position", "40", "--json")
        assert (ended.status, json.loads(ended.out)["outcome"]) == (1, "unconfirmed")
        line.trouble = lambda _, reply: reply
        assert len(line.writes) == 1
        assert (await run("read", site, "meter")).status == 0, "the dead socket is no obstacle"


async def test_a_write_that_waited_out_a_pause_of_serve_is_not_sent(line, tmp_path):
    async with site_for(line, tmp_path) as site, serving(site) as serve:
        serve.process.send_signal(signal.SIGSTOP)
        move = asyncio.create_task(run("write", site, "gripper", "target_position", "40", "--json"))
        stop = asyncio.create_task(run("write", site, "drive", "stop"))
        # Linux lists a connection that has yet to be accepted under its listener's path.
        sockets = Path("/proc/net/unix")
        await until(lambda: sockets.read_text().count(str(tmp_path / "site.state/control")) == 3)
        await asyncio.sleep(2.1)
        serve.process.send_signal(signal.SIGCONT)
        assert (json.loads((await move).out)["outcome"], (await stop).status) == ("not_sent", 0)
        assert [each.address for each in line.writes] == [3]


async def test_ping_gives_the_devices_time_and_not_its_own(line, tmp_path):
    def pause_ping(request, reply):
        if request.pdu[0] == 8:
            ping.process.send_signal(signal.SIGSTOP)
            asyncio.get_running_loop().call_later(2, ping.process.send_signal, signal.SIGCONT)
        return slow(request, reply)

    slow, line.trouble = delayed(3, 0.05), pause_ping
    async with (
        site_for(line, tmp_path) as site,
        serving(site),
        start("ping", site, "drive", "-c", 1) as ping,
    ):
        assert 40 < float((await ping.sees(r"answered in ([\d.]+) ms"))[1]) < 1900


async def test_a_stop_works_while_the_site_file_is_under_edit(line, tmp_path):
    async with site_for(line, tmp_path) as site, serving(site):
        for text in (site.read_text().replace('"drive"', '"renamed"'), "buses: ["):
            site.write_text(text)
            assert (await run("write", site, "drive", "stop")).status == 0
        ended = await run("write", site, "gripper", "initialize")
        assert (ended.status, "not valid YAML" in ended.err, len(line.writes)) == (2, True, 2)


async def test_status_suits_a_health_check(line, tmp_path):
    async def health():
        ended = await run("status", site, "--json")
        return ended.status, {x["name"]: x["online"] for x in json.loads(ended.out)["devices"]}

    async with site_for(line, tmp_path) as site:
        for command in ("status", "reload"):
            ended = await run(command, site)
            assert (ended.status, "no serve is running" in ended.err) == (1, True)
        file = Edited(site)
        file.bus["share"] = {"port": 0}
        file.save()
        async with serving(site) as serve:
            assert stat.S_IMODE((tmp_path / "site.state/control").stat().st_mode) == 0o600
            ended = await run("status", site)
            assert ended.status == 0
            for text in (file.bus["url"], "gripper", serve.url, "share of bus1"):
                assert text in ended.out
            line.at(2).silent = True
            await serve.sees("meter.*no_response")
            status, online = await health()
            assert (status, online["meter"], online["gauge"]) == (1, False, True)


async def test_systemd_is_told_of_readiness_reloads_and_life(tmp_path):
    site, told = tmp_path / "site.yaml", []
    site.write_text("buses: [{url: 'sim://'}]\nopcua: {port: 0}")
    name = f"fieldbridge-test-{free_port()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        loop = asyncio.get_running_loop()
        loop.add_reader(systemd, lambda: told.append(systemd.recv(999).split()[0].decode()))
        env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "150000"}
        async with serving(site, env=env) as serve:
            await until(lambda: told.count("WATCHDOG=1") > 2)
            await run("reload", site)
            await serve.stop(signal.SIGTERM)
        loop.remove_reader(systemd)
    states = [each for each in told if each != "WATCHDOG=1"]
    assert states == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]
