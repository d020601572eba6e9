# Made by "shaperd import". Name your uplink below, then remove the flow
# controllers from the XML, or the traffic is shaped twice.

# interfaces:
#   - name: wlan0

controllers:
  video:
    # 209.7 Mbit/s, in one bucket for all destinations.
    # Connext's tokens held 8192 bytes. A token is one packet here, so they are
    # split into tokens of 1024 bytes, at the same rate and burst.
    scope: shared
    scheduling: hpf
    max_tokens: 256
    tokens_added_per_period: 256
    tokens_leaked_per_period: 0
    period: 10ms
    bytes_per_token: 1024

topics:
  - match: /camera/front
    controller: video
    priority: 5
  - match: "Carte_détaillée"
    controller: on_demand
  - match: /camera/*
    controller: video

# Not carried over:
# - line 49: lifespan does not reach shaperd's queue; set max_age to drop old samples there
