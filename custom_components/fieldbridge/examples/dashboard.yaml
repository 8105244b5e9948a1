# A facility dashboard from stock cards. The entity IDs are those of the five example devices:
# replace them with your own. The list of alarms finds every Fieldbridge device by itself.
title: Facility
views:
  - title: Facility
    path: facility
    type: sections
    max_columns: 3
    sections:
      - type: grid
        cards:
          - {type: heading, heading: Measurements, icon: mdi:chart-line}
          - {type: tile, entity: sensor.current_sensor_current, name: Current}
          - {type: tile, entity: sensor.displacement_sensor_displacement, name: Displacement}
          - type: history-graph
            hours_to_show: 0.1
            show_names: false
            entities:
              - {entity: sensor.current_sensor_current, name: Current}
              - {entity: sensor.displacement_sensor_displacement, name: Displacement}

      - type: grid
        cards:
          - {type: heading, heading: Gripper, icon: mdi:robot-industrial}
          - {type: tile, entity: sensor.gripper_position, name: Position}
          - {type: tile, entity: sensor.gripper_grip_state, name: Grip}
          - {type: tile, entity: sensor.gripper_angle, name: Angle}
          - {type: tile, entity: sensor.gripper_rotation_state, name: Rotation}
          - type: entities
            entities:
              - {entity: number.gripper_target_position, name: Target position}
              - {entity: number.gripper_target_angle, name: Target angle}
              - {entity: number.gripper_force, name: Force}
              - {entity: number.gripper_speed, name: Speed}
              - {entity: button.gripper_initialize, name: Initialize}

      - type: grid
        cards:
          - {type: heading, heading: Active alarms, icon: mdi:bell-outline}
          - type: markdown
            content: |
              {% for entity in integration_entities('fieldbridge')
                   | select('match', 'binary_sensor') if state_attr(entity, 'alarms') -%}
              {% for alarm in state_attr(entity, 'alarms') -%}
              <ha-alert alert-type="{{ 'warning' if alarm.acknowledged else 'error' }}">
              <b>{{ device_name(entity) | e }}</b>: {{ alarm.meaning | e }}
              {{- ' (code %02X)' % alarm.code if alarm.code is not none else '' }}</ha-alert>
              {% endfor %}
              {%- else -%}
              <ha-alert alert-type="success">No active alarms</ha-alert>
              {% endfor %}
          - type: tile
            entity: button.gripper_acknowledge_alarms
            name: Acknowledge all
            hide_state: true
            grid_options: {columns: 12}
            tap_action: &acknowledge
              action: perform-action
              perform_action: button.press
              target:
                entity_id:
                  - button.gripper_acknowledge_alarms
                  - button.current_sensor_acknowledge_alarms
                  - button.displacement_sensor_acknowledge_alarms
                  - button.pump_acknowledge_alarms
                  - button.conveyor_acknowledge_alarms
            icon_tap_action: *acknowledge

          - {type: heading, heading: Pump, icon: mdi:pump}
          - type: entities
            entities:
              - {entity: number.pump_frequency_setpoint, name: Frequency}
          - type: tile
            entity: button.pump_run_forward
            name: Run
            color: green
            hide_state: true
            tap_action: &run_pump
              action: perform-action
              perform_action: button.press
              target: {entity_id: button.pump_run_forward}
              confirmation: {text: "Start the pump?"}
            icon_tap_action: *run_pump
          - type: tile
            entity: button.pump_stop
            name: Stop
            color: red
            hide_state: true
            tap_action: &stop_pump
              action: perform-action
              perform_action: button.press
              target: {entity_id: button.pump_stop}
            icon_tap_action: *stop_pump

          # No start button: this drive's stop command is unknown.
          - {type: heading, heading: Conveyor, icon: mdi:engine-outline}
          - type: entities
            entities:
              - {entity: number.conveyor_frequency_setpoint, name: Frequency}
