blueprint:
  name: Fieldbridge alarm notification
  description: >-
    Notifies when an alarm of a Fieldbridge device begins, and if you like when it ends.
    The notification shows in Home Assistant, and goes to any recipients that you choose.
  domain: automation
  homeassistant:
    min_version: 2026.10.0
  input:
    alarms:
      name: Devices
      description: The alarm event of each device to watch.
      selector:
        entity:
          multiple: true
          filter:
            integration: fieldbridge
            domain: event
    recipients:
      name: Recipients
      description: Where else to send it, such as a phone.
      default: []
      selector:
        entity:
          multiple: true
          filter:
            domain: notify
    lowest_severity:
      name: Lowest severity
      description: Alarms have a severity from 1 to 1000. Milder ones are left out.
      default: 1
      selector:
        number: {min: 1, max: 1000, mode: box}
    when_ended:
      name: Also notify when an alarm ends
      default: false
      selector:
        boolean:

# A lost line raises an alarm on each of its devices at once.
mode: parallel
max: 300

triggers:
  - trigger: state
    entity_id: !input alarms
    # After a reload, an event entity comes back with its last event, which is no news.
    not_from: unavailable
    not_to: [unavailable, unknown]

variables:
  recipients: !input recipients
  lowest_severity: !input lowest_severity
  when_ended: !input when_ended

conditions:
  - "{{ trigger.from_state is not none and trigger.to_state is not none }}"
  - "{{ trigger.to_state.attributes.severity >= lowest_severity }}"
  - "{{ trigger.to_state.attributes.event_type == 'began' or when_ended }}"

actions:
  - variables:
      title: >-
        {{ device_name(trigger.entity_id) }}: alarm {{ trigger.to_state.attributes.event_type }}
      message: "{{ trigger.to_state.attributes.summary }}"
  - action: persistent_notification.create
    data:
      title: "{{ title }}"
      message: '{{ message | regex_replace("([][*`<>_])", "\\\\\\1") }}' # it is shown as Markdown
      notification_id: "{{ trigger.entity_id }} {{ message }}"
  - if: "{{ recipients | count > 0 }}"
    then:
      - action: notify.send_message
        target:
          entity_id: !input recipients
        data:
          title: "{{ title }}"
          message: "{{ message }}"
