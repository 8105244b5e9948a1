manufacturer: ChenYang
model: CYCTD-S3
description: DC current transducer
simulation: current_transducer

framings: rtu
write_function: 0x10 # it lacks 0x06
readable: {holding: 0x0010-0x002F}
reply_time: 0.025 # inferred
factory: {address: 1, baudrate: 9600}

exceptions:
  0x01: {kind: illegal_function, meaning: function not supported}
  0x02: {kind: illegal_address, meaning: register outside 0x0010-0x002F}
  0x03: {kind: illegal_value, meaning: bad register count or value}
  0x04: {kind: device_failure, meaning: the sensor failed}

options:
  # The device does not tell it, and a default would misread every other model.
  full_scale:
    label: Rated current
    description: The rated current in amperes from the label, such as 10 for a CYCTD-S3-U10A-843.
    unit: A
    min: 0.001
    example: 10

points:
  current:
    register: 0x0011
    type: int16
    scale: full_scale / 3000
    unit: A
    min: -full_scale
    max: full_scale
    icon: mdi:current-dc
    description: The DC current. Very small currents may read as exactly 0.
  filter_cutoff:
    register: 0x0024
    scale: 0.1
    unit: Hz
    min: 0
    max: 1000
    writable: true
    group: setting
    rate: slow
    icon: mdi:filter-outline
    description: The cutoff of the low-pass filter. 0 turns the filter off.
  model:
    register: 0x0021
    type: string
    count: 2
    identifies: model
    icon: mdi:tag-outline
    description: The text CTS3.

fingerprint:
  - {register: 0x0021, text: CTS3}

commissioning:
  address: {register: 0x0020, bits: 8-15}
  baudrate:
    register: 0x0020
    bits: 0-7
    values: {1200: 3, 2400: 4, 4800: 5, 9600: 6, 19200: 7, 38400: 8, 57600: 9, 115200: 10}
  parity: {register: 0x0023, bits: 8-15, values: {none: 0, odd: 1, even: 2}}
  stopbits: {register: 0x0023, bits: 0-7, values: {1: 0, 1.5: 1, 2: 2}}
