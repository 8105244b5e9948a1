buses:
  - url: sim://
    name: line
    baudrate: 115200
    timeout: 0.3
    devices:
      - {name: rig, profile: rig.yaml, address: 1, poll_interval: 0.05}
      - {name: other, profile: rig.yaml, address: 2, poll_interval: 0.05, unverified_controls: true}
