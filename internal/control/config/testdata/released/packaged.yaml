# shaperd shapes nothing until an interface is named here. Remove the # from the
# lines that you want, then:
#
#   shaperd check /etc/shaperd/shaperd.yaml
#   sudo systemctl reload shaperd
#
# Every key is described in /usr/share/doc/shaperd/config.md.

# The uplinks. A name is all that most robots need.
#interfaces:
#  - name: wlan0
#    rate: auto              # follows the link; or a fixed rate, such as 20mbit

# Token buckets for topics that need a limit of their own. A token is one packet.
#controllers:
#  telemetry:                # 10 packets of 1024 bytes each 10 ms: 8.2 Mbit/s
#    max_tokens: 20
#    tokens_added_per_period: 10
#    period: 10ms
#    bytes_per_token: 1024

# The first rule that matches a topic wins. * also matches slashes.
#topics:
#  - match: /camera/*
#    keep_latest: 1
#    max_hz: 5
#  - match: /map
#    polled: true            # sent only when a subscriber asks
#  - match: /diagnostics
#    controller: telemetry

# Limits for each address in a network.
#destinations:
#  - match: 192.0.2.0/24
#    rate: 2mbit

# Lets subscribers on other hosts poll topics.
#poll:
#  listen: 0.0.0.0:7399
#  allow: [192.0.2.0/24]

# Prometheus.
#metrics:
#  listen: 127.0.0.1:9399

# All queues and caches together.
#limits:
#  memory: 64MiB
