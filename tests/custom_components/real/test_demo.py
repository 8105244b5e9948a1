import json
import os
import signal
import socket
import subprocess
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.custom_components.real.instance import ROOT

DEMO = ROOT / "scripts/demo-home-assistant"


def post(url, **body):
    with build_opener(ProxyHandler({})).open(url, json.dumps(body).encode()) as response:
        return json.load(response)


def listening():
    rows = subprocess.check_output(["ss", "-Hltn"], text=True).splitlines()
    return {row.split()[3] for row in rows}


@pytest.mark.timeout(600)
def test_the_demo_says_how_to_log_in_listens_on_loopback_and_leaves_nothing(tmp_path):
    command = [DEMO, "--port", "8200", "--opcua-port", "4900"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as demo:
        try:
            said = {}
            while "OPC" not in said:
                row = demo.stdout.readline()
                assert row, "the demo ended"
                if words := row.split():
                    said[words[0]] = words[-1]
            assert listening() == {"127.0.0.1:8200", "127.0.0.1:4900"}

            site = said["Open"].rpartition("/")[0] + "/"
            login = {"client_id": site, "redirect_uri": site, "handler": ["homeassistant", None]}
            flow = post(f"{site}auth/login_flow", **login)["flow_id"]
            user = {"username": said["Username"], "password": said["Password"]}
            result = post(f"{site}auth/login_flow/{flow}", client_id=site, **user)
            assert result["type"] == "create_entry"
        finally:
            demo.send_signal(signal.SIGTERM)
    assert (demo.returncode, listening(), list(tmp_path.iterdir())) == (0, set(), [])


def test_the_demo_names_a_port_that_is_in_use():
    with socket.create_server(("127.0.0.1", 8123)):
        result = subprocess.run([DEMO], capture_output=True, text=True)
    assert result.returncode == 2
    assert "port 8123 is not free; choose another with --port" in result.stderr
