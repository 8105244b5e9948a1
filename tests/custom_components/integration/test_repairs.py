import pytest
from homeassistant.components.repairs import repairs_flow_manager
from homeassistant.helpers import issue_registry as ir
from homeassistant.setup import async_setup_component

from tests.custom_components.integration.bench import METER, STRINGS, Dialog

BROKEN = METER.replace("type: uint32", "type: <b>uint33")


def issues(hass):
    return {each.translation_key: each for each in ir.async_get(hass).issues.values()}


async def repair(hass, key):
    assert await async_setup_component(hass, "repairs", {})
    flows = repairs_flow_manager(hass)
    result = await flows.async_init("fieldbridge", data={"issue_id": issues(hass)[key].issue_id})
    return Dialog(flows, STRINGS["issues"][key]["fix_flow"], result)


@pytest.fixture
async def bus(bench, meter, hass):
    (bus,) = hass.config_entries.async_entries("fieldbridge")
    await bench.add_example(bus, "gripper")
    return bus


async def test_a_broken_profile_names_its_line_and_stops_only_its_devices(bench, bus, hass):
    bench.write_profile("meter", BROKEN)
    await bench.reload(bus)

    await bench.becomes("sensor.gripper_position", "100.0")
    assert bench.state("sensor.meter_voltage") == "unavailable"
    assert set(issues(hass)) == {"broken_profile", "missing_profile"}
    dialog = await repair(hass, "broken_profile")
    assert "meter.yaml:5: " in dialog.text
    assert r"\<b\>uint33" in dialog.text
    assert "still there" in (await dialog.submit()).error

    bench.write_profile("meter", METER)
    await dialog.submit()

    assert issues(hass) == {}
    await bench.becomes("sensor.meter_voltage", lambda state: state != "unavailable")


async def test_a_broken_profile_is_not_offered_and_the_others_are(bench, bus, hass):
    bench.write_profile("draft", "points: [")
    offered = (await bench.device_dialog(bus)).options("profile")

    assert offered["profiles/meter"] == "Example M1 (your profile meter)"
    assert "profiles/draft" not in offered
    assert issues(hass)["broken_profile"].translation_placeholders["file"] == "draft.yaml"


async def test_a_new_required_option_is_asked_for(bench, bus, hass):
    bench.write_profile("meter", METER + "options: {ratio: {label: Ratio}}")
    await bench.reload(bus)
    assert "ratio" in (await repair(hass, "unfit_profile")).text

    await (await bench.device_form(bus, "profiles/meter", "Meter")).submit(options={"ratio": 5})

    await bench.becomes("sensor.meter_voltage", lambda state: state != "unavailable")
    assert issues(hass) == {}


async def test_a_profile_that_names_an_unknown_simulation_stops_no_other_device(bench, bus, hass):
    bench.write_profile("meter", METER + "simulation: nonsense")
    await bench.reload(bus)
    await bench.becomes("sensor.gripper_position", "100.0")


async def test_a_devices_issue_goes_with_its_bus(bench, bus, hass):
    bench.write_profile("meter", BROKEN)
    await bench.reload(bus)
    await hass.config_entries.async_remove(bus.entry_id)
    assert set(issues(hass)) == {"broken_profile"}


async def test_a_devices_issue_lasts_until_the_device_runs_again(bench, bus, hass):
    bench.write_profile("meter", BROKEN)
    await bench.reload(bus)
    bench.write_profile("meter", METER)
    dialog = await bench.device_form(bus, "profiles/meter", "Meter")
    assert set(issues(hass)) == {"missing_profile"}

    await dialog.submit()

    await bench.becomes("sensor.meter_voltage", lambda state: state != "unavailable")
    assert issues(hass) == {}
