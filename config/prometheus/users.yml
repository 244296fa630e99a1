# Early warnings for users. `fairgate alertmanager` makes the file that routes each to its user alone, so
# nothing here may name another user or give the system's figures.
groups:
  - name: fairgate-users
    rules:
      - alert: FairgateUserNearAllocation
        expr: >
          sum by (user) (rate(fairgate_requests_total{outcome=~"allocation|borrowed|throttled"}[1m]))
          / max by (user) (fairgate_allocation) > 0.8
          and on ()
          sum(rate(fairgate_requests_total{outcome!="exempt"}[1m])) > 0.8 * max(fairgate_capacity{kind="total"})
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.user }} is sending {{ $value | humanizePercentage }} of its allocation"
          description: >-
            The system is near capacity, so ordinary requests past your allocation may be refused.
            Slow down or put off batch work. Priority requests do not use your allocation.
          runbook: docs/runbook.md#fairgateusernearallocation
