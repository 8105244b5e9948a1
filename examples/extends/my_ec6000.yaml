extends: eacon_ec6000
points:
  # The names, scales and units are examples. Use what your keypad shows.
  u00: {label: Output frequency, scale: 0.01, unit: Hz}
  u03: null # dropped, so that its register can have a name of its own
  output_current: {register: 0x2113, scale: 0.1, unit: A, evidence: inferred}
  frequency_setpoint: {max: 50}
