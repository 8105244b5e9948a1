# yaml-language-server: $schema=../schemas/site.schema.json
# The five built-in devices on one line. Put your port in place of sim://.
buses:
  - url: sim://
    name: cabinet
    baudrate: 19200
    devices:
      - name: gripper
        profile: dh_rotary_gripper
        address: 1
      - name: feed
        profile: chenyang_cyctd_s3
        address: 2
        options: {full_scale: 10}
      - name: probe
        profile: displacement_sensor
        address: 0x80
        poll_interval: 0.5
      - name: pump
        profile: eacon_ec6000
        address: 3
      - name: conveyor
        profile: adlee_ap
        address: 52
        framing: ascii
