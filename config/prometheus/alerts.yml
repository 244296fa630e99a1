# Right for one gateway or several: counters are summed, and capacity is the same on each.
groups:
  - name: fairgate
    rules:
      - alert: FairgateNearCapacity
        expr: sum(rate(fairgate_requests_total{outcome!="exempt"}[1m])) > 0.8 * max(fairgate_capacity{kind="total"})
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Demand is past 80% of capacity
          runbook: docs/runbook.md#fairgatenearcapacity
      - alert: FairgateThrottlingEngaged
        expr: sum(rate(fairgate_requests_total{outcome="throttled"}[1m])) > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: Requests are being refused
          runbook: docs/runbook.md#fairgatethrottlingengaged
      - alert: FairgateReserveExceeded
        expr: sum(rate(fairgate_requests_total{outcome="priority"}[1m])) > max(fairgate_capacity{kind="reserve"})
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Priority traffic is past the reserve
          runbook: docs/runbook.md#fairgatereserveexceeded
      - alert: FairgatePersistentBreacher
        expr: sum by (user) (rate(fairgate_requests_total{outcome="throttled"}[5m])) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: One user has been throttled for an hour
          runbook: docs/runbook.md#fairgatepersistentbreacher
      - alert: FairgateAllocationMissing
        expr: max(fairgate_allocation_missing) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: No allocation is published for this month
          runbook: docs/runbook.md#fairgateallocationmissing
      - alert: FairgateDspFailing
        expr: >
          (sum(rate(fairgate_dsp_failures_total[1m])) + sum(rate(fairgate_dsp_responses_total{status="5xx"}[1m])))
          / (sum(rate(fairgate_dsp_failures_total[1m])) + sum(rate(fairgate_dsp_responses_total[1m]))) > 0.05
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of requests to the DSP are failing
          runbook: docs/runbook.md#fairgatedspfailing
      - alert: FairgateReloadRefused
        expr: max(fairgate_config_reload_failed) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The last reload was refused
          runbook: docs/runbook.md#fairgatereloadrefused
      - alert: FairgateHistoryFailing
        expr: sum(rate(fairgate_history_write_failures_total[1m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: History cannot be written
          runbook: docs/runbook.md#fairgatehistoryfailing
      - alert: FairgateRedisLost
        expr: max(fairgate_cluster_fallback) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: A gateway has lost Redis
          runbook: docs/runbook.md#fairgateredislost
      - alert: FairgateNodesDisagree
        expr: max(fairgate_cluster_config_disagreement) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Gateways have different configurations
          runbook: docs/runbook.md#fairgatenodesdisagree
