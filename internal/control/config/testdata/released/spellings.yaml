# The ways to write a value, and the defaults of keys that are left out.
interfaces:
  - name: wlan0
  - {name: eth0, rate: 20 Mbit/s, hook: tcx, probe: no, offload: off, kernel_gate: yes}
  - {name: eth1, min_rate: 1mibit, max_rate: 2.5mbyte/s, packets_per_second: unlimited}
controllers:
  plain: {}
  slow: &slow {scheduling: rr, scope: destination, period: 1m30s, max_tokens: -1, bytes_per_token: 2KiB}
  manual: {<<: *slow, period: infinite, tokens_leaked_per_period: Unlimited}
  steady: {scheduling: edf, period: 0}
topics:
  - {match: "*", latency_budget: 250us, max_age: 2 h, keep_latest: unlimited, max_hz: unlimited, polled: on}
destinations:
  - {match: "2001:db8::7", rate: 1gbit}
  - {match: 239.255.0.1}
relays:
  - {listen: "localhost:7500", to: "192.0.2.7:7500"}
poll: {listen: ":7399", allow: 192.0.2.7}
limits: {memory: 2MB}
