# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - {series: 'fairgate_requests_total{user="A",outcome="allocation",instance="one"}', values: 0+0x20 1950+1950x400}
      - {series: 'fairgate_requests_total{user="A",outcome="allocation",instance="two"}', values: 0+0x20 1950+1950x400}
      - {series: 'fairgate_capacity{kind="total",instance="one"}', values: 300+0x420}
      - {series: 'fairgate_capacity{kind="total",instance="two"}', values: 300+0x420}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateNearCapacity, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateNearCapacity
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Demand is past 80% of capacity
              runbook: docs/runbook.md#fairgatenearcapacity
  - interval: 15s
    input_series:
      - {series: 'fairgate_requests_total{user="B",outcome="throttled"}', values: 0+0x20 9+9x400}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateThrottlingEngaged, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateThrottlingEngaged
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Requests are being refused
              runbook: docs/runbook.md#fairgatethrottlingengaged
  - interval: 15s
    input_series:
      - {series: 'fairgate_requests_total{user="C",outcome="priority"}', values: 0+0x20 600+600x400}
      - {series: 'fairgate_capacity{kind="reserve"}', values: 30+0x420}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateReserveExceeded, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateReserveExceeded
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Priority traffic is past the reserve
              runbook: docs/runbook.md#fairgatereserveexceeded
  - interval: 15s
    input_series:
      - {series: 'fairgate_requests_total{user="B",outcome="throttled"}', values: 0+9x420}
      - {series: 'fairgate_requests_total{user="A",outcome="throttled"}', values: 0+9x40 360+0x380}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgatePersistentBreacher, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgatePersistentBreacher
        exp_alerts:
          - exp_labels: {severity: warning, user: B}
            exp_annotations:
              summary: One user has been throttled for an hour
              runbook: docs/runbook.md#fairgatepersistentbreacher
  - interval: 15s
    input_series:
      - {series: 'fairgate_allocation_missing', values: 0+0x20 1+0x400}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateAllocationMissing, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateAllocationMissing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No allocation is published for this month
              runbook: docs/runbook.md#fairgateallocationmissing
  - interval: 15s
    input_series:
      - {series: 'fairgate_dsp_failures_total{error="connection_refused"}', values: 0+0x20 50+50x400}
      - {series: 'fairgate_dsp_responses_total{status="5xx"}', values: 0+0x420}
      - {series: 'fairgate_dsp_responses_total{status="2xx"}', values: 0+100x420}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateDspFailing, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateDspFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Over 5% of requests to the DSP are failing
              runbook: docs/runbook.md#fairgatedspfailing
  - interval: 15s
    input_series:
      - {series: 'fairgate_config_reload_failed', values: 0+0x20 1+0x400}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateReloadRefused, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateReloadRefused
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The last reload was refused
              runbook: docs/runbook.md#fairgatereloadrefused
  - interval: 15s
    input_series:
      - {series: 'fairgate_history_write_failures_total', values: 0+0x20 9+9x400}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateHistoryFailing, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateHistoryFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: History cannot be written
              runbook: docs/runbook.md#fairgatehistoryfailing
  - interval: 15s
    input_series:
      - {series: 'fairgate_cluster_fallback', values: 0+0x20 1+0x400}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateRedisLost, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateRedisLost
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A gateway has lost Redis
              runbook: docs/runbook.md#fairgateredislost
  - interval: 15s
    input_series:
      - {series: 'fairgate_cluster_config_disagreement', values: 0+0x20 1+0x400}
    alert_rule_test:
      - {eval_time: 4m, alertname: FairgateNodesDisagree, exp_alerts: []}
      - eval_time: 70m
        alertname: FairgateNodesDisagree
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Gateways have different configurations
              runbook: docs/runbook.md#fairgatenodesdisagree
