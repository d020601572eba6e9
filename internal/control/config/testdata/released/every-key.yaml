# Every key. Réglages du robot.
interfaces:
  - name: wlan0
    rate: 47.5mbit
    mtu: 1280
    packets_per_second: 4000
    hook: clsact
    kernel_gate: false
    offload: false
  - name: wwan0
    rate: auto
    min_rate: 500kbit
    max_rate: 20mbit
    probe: false

controllers:
  telemetry:
    scope: shared
    scheduling: hpf
    max_tokens: 20
    tokens_added_per_period: 10
    tokens_leaked_per_period: 2
    period: 10ms
    bytes_per_token: 1024

topics:
  - match: /camera/*
    keep_latest: 1
    max_hz: 2.5 # a comment
    every_nth: 3
    max_age: 0.5s
  - match: "Carte_détaillée"
    polled: true
  - match: /diagnostics
    controller: telemetry
    priority: -1
    latency_budget: 50ms

destinations:
  - match: 192.0.2.0/24
    rate: 2mbit
    packets_per_second: 200
    mtu: 1400
    controller: fixed_rate

relays:
  - listen: 127.0.0.1:7500
    to: [192.0.2.7:7500, "[2001:db8::7]:7500"]
    controller: telemetry
    rate: 1mbit
    mtu: 1200

poll:
  listen: 0.0.0.0:7399
  allow: [192.0.2.0/24, 2001:db8::7]
metrics:
  listen: 127.0.0.1:9399
limits:
  memory: 32MiB
control:
  group: robot
discovery:
  ask: false
