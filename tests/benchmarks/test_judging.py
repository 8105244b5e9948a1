"""The benchmark's own checks must be able to fail."""

import shutil
from datetime import UTC, datetime
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from asyncua import ua

from benchmarks import meters, plant, report, scada
from benchmarks.wire import DEVICES, transaction_time


def test_the_reference_line_has_a_limit_of_354_ms_a_round():
    assert DEVICES * transaction_time(9600) == pytest.approx(0.3535, abs=1e-4)


@pytest.mark.parametrize(
    ("polls", "share"),
    [
        ([0.5, 1.5, 2.55, 3.5, 4.5], 1),
        ([0.5, 1.5, 2.7, 3.5, 4.5], 3 / 4),
        ([0.5, 1.5, 3.5, 4.5], 2 / 4),
        ([0.5, 1.5], 1 / 4),
        ([], 0),
    ],
)
def test_late_and_missing_polls_are_not_on_time(polls, share):
    assert plant.on_time([polls], 0, 5) == share


@pytest.mark.parametrize(("place", "age", "wrong"), [(2, 0.01, 0), (8, 0.01, 1), (2, 2.5, 1)])
def test_another_points_value_or_an_old_one_counts_as_wrong(place, age, wrong):
    subscriber, now = scada.Subscriber(period=1), datetime.now(UTC)
    value = meters.value_of(3, place, meters.step_at(3, place, now.timestamp() - age, 1))
    shown = SimpleNamespace(
        monitored_item=SimpleNamespace(Value=ua.DataValue(value, SourceTimestamp=now))
    )
    node = SimpleNamespace(nodeid=scada.node_id("meter_3", "value_2"))
    subscriber.datachange_notification(node, value, shown)
    assert (subscriber.values, subscriber.wrong) == (1, wrong)


def test_wrong_values_and_our_own_short_silences_fail_a_run():
    results = {
        "line/serve/9600": {"short_silences": 2},
        "line/async/9600": {"short_silences": 500},
        "soak/all": {"wrong": 1},
    }
    assert report.broken_rules(results) == [
        "soak/all: 1 wrong values",
        "line/serve/9600: 2 silences were too short",
    ]


def test_recording_states_a_miss_and_keeps_the_other_parts(tmp_path, monkeypatch):
    shutil.copy(report.PAGE, tmp_path)
    for name in ("RECORDED", "PAGE", "CHART"):
        monkeypatch.setattr(report, name, tmp_path / getattr(report, name).name)
    report.record({"demo/terminal": {"ready": 6.2, "cpu": 0.01}})
    report.record({"line/sync/9600": {"round": 0.707, "short_silences": 0, "requests": 9}})
    page = report.PAGE.read_text(encoding="utf-8")
    assert "| 5.0 s | 6.2 s | **missed** |" in page
    assert "| pymodbus loop, blocking | 2.00 × |" in page
    assert "2.00 ×" in ElementTree.parse(report.CHART).getroot().itertext()
