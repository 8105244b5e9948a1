# Our own assessment. Home Assistant grades only its built-in integrations.
rules:
  # Bronze
  action-setup: done
  appropriate-polling:
    status: done
    comment: >-
      Devices are polled each second unless the user says otherwise, settings every 30 s, and only
      changes reach Home Assistant. Counters are sampled every 30 s.
  brands:
    status: done
    comment: The icon is in brand/.
  common-modules: done
  config-flow: done
  config-flow-test-coverage: done
  dependency-transparency:
    status: exempt
    comment: >-
      The core and the OPC UA server are not on PyPI: they ship as source inside the zip, under
      Apache-2.0. The three requirements are open source and on PyPI.
  docs-actions: done
  docs-conditions:
    status: exempt
    comment: It has no conditions of its own.
  docs-high-level-description: done
  docs-installation-instructions: done
  docs-removal-instructions: done
  docs-triggers:
    status: exempt
    comment: It has no triggers of its own. Alarms are event entities.
  entity-event-setup: done
  entity-unique-id: done
  has-entity-name: done
  runtime-data: done
  test-before-configure:
    status: done
    comment: A device that does not answer can still be saved, after a warning.
  test-before-setup:
    status: exempt
    comment: >-
      The OPC UA server is tested. A bus is loaded without its line on purpose, so that stop
      buttons and alarms exist while the line is down. It opens the line again by itself.
  unique-config-entry: done

  # Silver
  action-exceptions: done
  config-entry-unloading: done
  docs-configuration-parameters: done
  docs-installation-parameters: done
  entity-unavailable:
    status: done
    comment: A device's stop, its alarm entities and its counters stay available.
  integration-owner:
    status: todo
    comment: The project has no public home yet, so the manifest names no code owner.
  log-when-unavailable: done
  parallel-updates:
    status: done
    comment: No limit. The bus orders the writes, and a stop must not wait behind another call.
  reauthentication-flow:
    status: exempt
    comment: Modbus has no authentication.
  test-coverage: done

  # Gold
  devices: done
  diagnostics: done
  discovery:
    status: exempt
    comment: >-
      Modbus devices do not announce themselves, and an adapter does not tell what is behind it.
      Adding a device offers a search of its bus.
  discovery-update-info:
    status: exempt
    comment: Nothing is discovered.
  docs-data-update: done
  docs-examples: done
  docs-known-limitations: done
  docs-supported-devices: done
  docs-supported-functions: done
  docs-troubleshooting: done
  docs-use-cases: done
  dynamic-devices:
    status: exempt
    comment: A line does not tell of a new device. The user adds each as a subentry.
  entity-category: done
  entity-device-class: done
  entity-disabled-by-default: done
  entity-translations:
    status: exempt
    comment: >-
      A point is named by its profile, which may be the user's own, so that name cannot be
      translated. The other entities and the built-in enumerations have translations, in English.
  exception-translations:
    status: done
    comment: The device's own reason inside a message is in English.
  icon-translations:
    status: exempt
    comment: A point's icon comes from its profile. The other icons are in icons.json.
  reconfiguration-flow: done
  repair-issues: done
  stale-devices:
    status: done
    comment: A device goes with its subentry. One that is silent may only be switched off.

  # Platinum
  async-dependency: done
  inject-websession:
    status: exempt
    comment: It makes no HTTP requests.
  strict-typing: done
