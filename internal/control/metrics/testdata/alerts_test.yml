rule_files: [../../../../docs/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'shaperd_link_offered_samples_total{instance="a",link="wlan0"}', values: 0+100x20}
      - {series: 'shaperd_link_drops_total{instance="a",link="wlan0",reason="superseded"}', values: 0+60x20}
      - {series: 'shaperd_link_drops_total{instance="a",link="wlan0",reason="unpolled"}', values: 0+30x20}
      - {series: 'shaperd_link_offered_samples_total{instance="b",link="wlan0"}', values: 0+100x20}
      - {series: 'shaperd_link_drops_total{instance="b",link="wlan0",reason="superseded"}', values: 0+5x20}
      - {series: 'shaperd_link_drops_total{instance="b",link="wlan0",reason="memory"}', values: 0+1x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: ShaperdLinkOverloaded
        exp_alerts:
          - exp_labels: {severity: info, instance: a, link: wlan0}
            exp_annotations: {summary: wlan0 on a has no room for a quarter of its samples.}
      - eval_time: 20m
        alertname: ShaperdUnintendedDrops
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, link: wlan0, reason: memory}
            exp_annotations: {summary: wlan0 on b keeps dropping for reason memory.}
