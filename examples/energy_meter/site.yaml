# yaml-language-server: $schema=../../schemas/site.schema.json
buses:
  - url: sim:// # the real meter: /dev/ttyUSB0
    parity: even
    devices:
      - name: mains
        profile: example_em3.yaml
        address: 1
