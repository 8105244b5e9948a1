import csv
import io
import json
import select
import socket
import xml.etree.ElementTree as ElementTree

from tests.cli.command import run
from tests.opcua_server.rig import copy_site

AWKWARD = '=1+1; <é> & "so"'


def awkward_site(folder, port):
    copy_site(folder)
    device = {"name": AWKWARD, "profile": "rig.yaml", "address": 1}
    path = folder / "awkward.yaml"
    path.write_text(
        json.dumps({"buses": [{"url": f"tcp://127.0.0.1:{port}", "devices": [device]}]})
    )
    return path


async def test_the_tag_list_has_every_point(tmp_path):
    ended = await run("export", copy_site(tmp_path), "--csv")
    tags = {row["Name"]: row for row in csv.DictReader(io.StringIO(ended.out))}
    expected = {
        "NodeId": "ns=3;s=rig.setpoint",
        "DataType": "Double",
        "Access": "read/write",
        "Unit": "A",
        "Min": "-5.0",
        "Max": "50.1",
        "Register": "3",
    }
    assert tags["rig.setpoint"].items() >= expected.items()
    assert tags["rig.mode"]["States"] == "1=slow|5=fast"
    assert [tags[f"rig.{each}"]["Access"] for each in ("start", "speed", "Online")] == [
        "call",
        "write",
        "read",
    ]
    assert "other.jog" in tags
    assert "rig.jog" not in tags


async def test_names_stay_text_and_neither_a_device_nor_the_state_folder_is_touched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as gateway:
        gateway.setblocking(False)
        site = awkward_site(tmp_path, gateway.getsockname()[1])
        tags = await run("export", site, "--csv", env={"PYTHONIOENCODING": "ascii"})
        nodeset = await run("export", site)
        assert select.select([gateway], [], [], 0)[0] == []
    assert not site.with_suffix(".state").exists()

    row = next(csv.DictReader(io.StringIO(tags.out)))
    assert (row["Name"], row["Device"]) == (f"'{AWKWARD}.Online", f"'{AWKWARD}")
    assert row["NodeId"] == f"ns=3;s={AWKWARD}.Online"
    nodes = {each.get("NodeId"): each for each in ElementTree.fromstring(nodeset.out)}
    assert nodes[f"ns=2;s={AWKWARD}"].findtext("{*}DisplayName") == AWKWARD
    assert nodes[f"ns=2;s={AWKWARD}.level/EURange"].findtext(".//{*}High") == "200.0"
