# The maker's name is unreadable in the manual.
model: RS-485 displacement sensor
description: Contact probe with a stroke of 25, 50 or 100 mm
simulation: displacement_sensor

dialect: displacement_sensor
framings: rtu
max_read: 16
max_address: 249 # 250 is its broadcast
factory: {address: 0x80, baudrate: 9600}

exceptions:
  0x01: {kind: illegal_address, meaning: the first register does not exist}
  0x02: {kind: illegal_address, meaning: a later register does not exist}
  0x03: {kind: illegal_value, meaning: more than 16 registers}
  0x04: {kind: device_failure, meaning: other error}
  0x8F: {kind: illegal_function, meaning: unknown command}
write_exceptions:
  0x04: {kind: device_failure, meaning: write failed}
  0x05: {kind: illegal_value, meaning: bad value}
  0x06: {kind: device_failure, meaning: other error}

points:
  displacement:
    register: 0x0000
    type: int32
    scale: 0.001
    unit: mm
    icon: mdi:ruler
    description: The probe's position. That it can be negative, after a relative zero, is inferred.
  relative_zero:
    register: 0x1001
    writable: true
    raw: true
    group: setting
    rate: slow
    icon: mdi:numeric-0-circle-outline
    description: An offset that is taken from the measurement. Its unit is unknown. Default 0.

  # These may be refused, or hold anything.
  model:
    <<: &text {type: string, optional: true, evidence: inferred, icon: mdi:tag-outline}
    register: 0x2000
    count: 8
    identifies: model
    description: The model, as the sensor gives it.
  serial_number:
    <<: *text
    register: 0x2008
    count: 5
    identifies: serial_number
    description: The serial number, as the sensor gives it.
  device_name:
    <<: *text
    register: 0x200D
    count: 5
    group: identity
    rate: once
    description: The name that is stored in the sensor.

fingerprint:
  - {register: 0x1000, is_address: true}
  - {register: 0x0000, count: 2}
  # Too long, and past the measurement: the manual does not say which code comes first.
  - {register: 0x0000, count: 17, refused: [0x02, 0x03]}

commissioning:
  address: {register: 0x1000}
  factory_reset: {register: 0x1FFF, value: 1} # any value does
  function: 0x10 # as in the manual
