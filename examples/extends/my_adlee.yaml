extends: adlee_ap
points:
  stop:
    register: 100
    action: FILL_IN # the value that your manual gives for stop
    stop: true
