from tests.common.simulator.bench import Bench

READ_MODEL = "03 0021 0001"
MODEL = "03 02 43 54"


def test_a_device_follows_any_master_until_it_has_settings_of_its_own():
    bench = Bench("chenyang_cyctd_s3")
    assert bench.ask("03 0020 0001", baudrate=38400) == "03 02 01 08"
    bench.device.tune(19200)
    assert bench.ask(READ_MODEL, baudrate=38400) == ""
    assert bench.ask(READ_MODEL, baudrate=19200, parity="even") == ""
    assert bench.ask("03 0020 0001", baudrate=19200, parity="none") == "03 02 01 07"


def test_the_transducer_changes_at_once_and_acknowledges_from_the_old_address():
    bench = Bench("chenyang_cyctd_s3")
    assert bench.ask("10 0020 0001 02 0207", baudrate=9600) == "10 00 20 00 01"
    assert bench.ask(READ_MODEL, 1, baudrate=19200) == bench.ask(READ_MODEL, 2, baudrate=9600) == ""
    assert bench.ask(READ_MODEL, 2, baudrate=19200) == MODEL


def test_a_bad_half_of_a_shared_register_changes_neither():
    bench = Bench("chenyang_cyctd_s3")
    assert bench.ask("10 0020 0001 02 020B") == bench.ask("10 0020 0001 02 F807") == "90 03"
    assert bench.ask("03 0020 0001") == "03 02 01 06"


def test_the_gripper_changes_only_after_a_save_and_a_power_cycle():
    bench = Bench("dh_gripper")
    bench.write(0x0302, 9)
    bench.device.power_cycle()
    assert bench.ask("03 0302 0001") == "03 02 00 01"
    bench.write(0x0302, 9)
    bench.write(0x0303, 3)
    bench.write(0x0300, 1)
    bench.wait(2)
    assert bench.ask("03 0302 0002", 1, baudrate=115200) == "03 04 00 09 00 03"
    bench.device.power_cycle()
    assert bench.ask("03 0302 0001", 9, baudrate=115200) == ""
    assert bench.ask("03 0302 0001", 9, baudrate=19200) == "03 02 00 09"


def test_any_value_resets_the_sensor_to_its_factory_address_and_zero():
    bench = Bench("displacement_sensor", 7)
    bench.device.set("relative_zero", 5)
    assert bench.ask("06 1FFF 1234") == "06 1F FF"
    assert bench.ask("03 1000 0002", 0x80) == "03 04 00 80 00 00"
