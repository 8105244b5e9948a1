move_gripper:
  fields:
    device_id: &device
      required: true
      selector:
        device:
          integration: fieldbridge
          entity:
            domain: event # leaves the buses out
    position:
      example: 25
      selector: &percentage
        number: {min: 0, max: 100, step: 0.1, unit_of_measurement: "%", mode: box}
    angle:
      selector:
        number: {step: any, unit_of_measurement: "°", mode: box}
    force:
      selector: *percentage
    speed:
      selector: *percentage
    timeout:
      default: 60
      selector:
        number: {min: 1, max: 3600, unit_of_measurement: s, mode: box}

write_point:
  fields:
    device_id: *device
    point:
      required: true
      selector:
        text:
    value:
      selector:
        text:
