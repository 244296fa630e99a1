rule_files: [users.yml]
tests:
  - name: only those near or over their allocation are warned, and only once the system is near capacity
    interval: 1m
    input_series:
      - {series: 'fairgate_capacity{kind="total"}', values: 300x10}
      - {series: 'fairgate_allocation{user="near", instance="1"}', values: 100x10}
      - {series: 'fairgate_allocation{user="near", instance="2"}', values: 100x10}
      - {series: 'fairgate_allocation{user="over"}', values: 10x10}
      - {series: 'fairgate_allocation{user="calm"}', values: 100x10}
      # 45 a second at each of two gateways.
      - {series: 'fairgate_requests_total{user="near", outcome="allocation", instance="1"}', values: 0+2700x10}
      - {series: 'fairgate_requests_total{user="near", outcome="allocation", instance="2"}', values: 0+2700x10}
      - {series: 'fairgate_requests_total{user="over", outcome="allocation"}', values: 0+600x10}
      - {series: 'fairgate_requests_total{user="over", outcome="borrowed"}', values: 0+600x10}
      - {series: 'fairgate_requests_total{user="over", outcome="throttled"}', values: 0+600x10}
      - {series: 'fairgate_requests_total{user="calm", outcome="allocation"}', values: 0+3000x10}
      - {series: 'fairgate_requests_total{user="calm", outcome="exempt"}', values: 0+30000x10}
      - {series: 'fairgate_requests_total{user="calm", outcome="priority"}', values: 0x4 6000+6000x5}
    alert_rule_test:
      - eval_time: 4m
        alertname: FairgateUserNearAllocation
      - eval_time: 6m
        alertname: FairgateUserNearAllocation
        exp_alerts:
          - exp_labels: {user: near, severity: warning}
            exp_annotations:
              summary: near is sending 90% of its allocation
              description: &advice >-
                The system is near capacity, so ordinary requests past your allocation may be refused.
                Slow down or put off batch work. Priority requests do not use your allocation.
              runbook: &runbook docs/runbook.md#fairgateusernearallocation
          - exp_labels: {user: over, severity: warning}
            exp_annotations:
              summary: over is sending 300% of its allocation
              description: *advice
              runbook: *runbook
