# Made by "shaperd import". Name your uplink below, then remove the flow
# controllers from the XML, or the traffic is shaped twice.

# interfaces:
#   - name: wlan0

controllers:
  radio:
    # 20.97 Mbit/s, in one bucket for all destinations.
    # 262144 bytes each 100 ms, split into tokens of one packet each.
    # Priorities run the other way here: each is 10 minus Fast DDS's.
    scope: shared
    scheduling: hpf
    max_tokens: 256
    tokens_added_per_period: 256
    tokens_leaked_per_period: 0
    period: 100ms
    bytes_per_token: 1024

topics:
  - match: /points
    controller: radio
  - match: /odom
    controller: radio
    priority: 20

# Not carried over:
# - line 33: bandwidth_reservation "20": shaperd reserves no share; give the topic a controller of its own
