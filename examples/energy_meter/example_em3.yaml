# yaml-language-server: $schema=../../schemas/profile.schema.json
# A fictional meter. No real device has this register table.
manufacturer: Example
model: EM3
description: Fictional energy meter

write_function: 0x10
max_read: 40
factory: {address: 1, baudrate: 9600, parity: even}

points:
  voltage: {register: 0, table: input, type: float32, unit: V, min: 0, max: 300}
  current: {register: 2, table: input, type: float32, unit: A, min: 0, max: 100}
  power: {register: 4, table: input, type: int32, word_order: low_first, unit: W}
  frequency: {register: 6, table: input, scale: 0.01, unit: Hz, no_value: 0xFFFF}
  overload: {register: 7, table: input, bits: 0}
  tariff: {register: 7, table: input, bits: 4-5, enum: {0: day, 1: night, 2: weekend}}
  energy:
    register: 8
    table: input
    type: uint64
    scale: 0.001
    unit: kWh
    state_class: total_increasing
  serial_number: {register: 0x100, table: input, type: string, count: 4, identifies: serial_number}

  current_limit:
    register: 0
    scale: 0.1
    unit: A
    writable: true
    min: 1
    max: 100
    group: setting
    rate: slow
  reset_demand: {register: 0x10, action: 0xA5}
  backlight: {register: 0, table: coil, writable: true}
  cover_open: {register: 0, table: discrete}

alarms:
  overload: {point: overload, values: true, meaning: The current is over its limit, severity: 700}
  undervoltage: {point: voltage, below: 20, meaning: The supply has failed, health: off_spec}

fingerprint:
  - {register: 0x104, table: input, text: EM3}
