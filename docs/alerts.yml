# Example Prometheus rules for shaperd. They expect a scrape job named "shaperd".
groups:
  - name: shaperd
    rules:
      - alert: ShaperdDown
        expr: up{job="shaperd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is out of reach, or its shaperd is stopped or stuck."

      - alert: ShaperdLinkDown
        expr: shaperd_link_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.link }} on {{ $labels.instance }} is down or absent."

      - alert: ShaperdTopicLagging
        # Leave out the topics that a controller holds back on purpose.
        expr: min_over_time(shaperd_topic_queue_delay_seconds[2m]) > 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.topic }} on {{ $labels.instance }} waits over a second to leave."

      - alert: ShaperdLinkOverloaded
        expr: >
          rate(shaperd_link_drops_total{reason="superseded"}[5m])
          / ignoring (reason) rate(shaperd_link_offered_samples_total[5m]) > 0.25
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.link }} on {{ $labels.instance }} has no room for a quarter of its samples."

      - alert: ShaperdUnintendedDrops
        expr: rate(shaperd_link_drops_total{reason=~"memory|limit|overrun|send"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.link }} on {{ $labels.instance }} keeps dropping for reason {{ $labels.reason }}."

      - alert: ShaperdHighLoss
        expr: avg_over_time(shaperd_destination_loss_ratio[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses over 10% of its packets to {{ $labels.destination }}."
