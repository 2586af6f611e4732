groups:
  - name: allocator
    rules:
      - alert: AllocatorDown
        expr: up{job="allocator"} == 0 or absent(up{job="allocator"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The daemon cannot be scraped.
          runbook: docs/monitoring.md#allocatordown

      - alert: AllocatorBrokerLost
        expr: allocator_broker_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The daemon has no working connection to the broker.
          runbook: docs/monitoring.md#allocatorbrokerlost

      - alert: AllocatorJournalUnavailable
        expr: allocator_journal_available == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A worker cannot reach its cluster, and decides nothing.
          runbook: docs/monitoring.md#allocatorjournalunavailable

      - alert: AllocatorMessagesLost
        expr: |
          increase(allocator_sessions_lost_total[15m]) > 0
          or increase(allocator_skipped_publications_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Messages of pool {{ $labels.pool }} may not have been delivered.
          runbook: docs/monitoring.md#allocatormessageslost

      - alert: AllocatorRatioLow
        # Pacing holds offers back for later, so its ratio is low by design until the epoch's end.
        expr: allocator_certified_ratio < 0.75 unless allocator_saving_for_later == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.pool }} is not proved to reach 75% of the optimum.
          runbook: docs/monitoring.md#allocatorratiolow

      - alert: AllocatorAuditStale
        # An idle pool needs no solve, and a long epoch only one for each 3% of growth.
        expr: |
          allocator_unaudited_arrivals > 0.05 * allocator_epoch_arrivals
          and time() - allocator_last_audit_timestamp_seconds > 300
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The prices of pool {{ $labels.pool }} are out of date.
          runbook: docs/monitoring.md#allocatorauditstale

      - alert: AllocatorRejectionsHigh
        expr: |
          sum by (pool) (rate(allocator_arrivals_total{outcome="rejected"}[5m]))
          > 0.05 * sum by (pool) (rate(allocator_arrivals_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.pool }} rejects over 5% of its arrivals.
          runbook: docs/monitoring.md#allocatorrejectionshigh

      - alert: AllocatorSlowDecisions
        expr: |
          histogram_quantile(0.99,
            sum by (pool, le) (rate(allocator_decision_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One in a hundred decisions of pool {{ $labels.pool }} takes over half a second.
          runbook: docs/monitoring.md#allocatorslowdecisions

      - alert: AllocatorQuotaUsedUp
        # One that lasts until the epoch is nearly over has been used well.
        expr: |
          allocator_quota_used_ratio{renews!="release"} > 0.98
          unless on (instance, pool) allocator_epoch_progress > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The quota {{ $labels.quota }} of pool {{ $labels.pool }} is used up early.
          runbook: docs/monitoring.md#allocatorquotausedup

      - alert: AllocatorBudgetUnspent
        # Before half of a plan has passed, the pace says too little about the end. A pool that
        # does not learn has an even plan, which real traffic does not follow.
        expr: |
          allocator_plan_projected_ratio{charge="spend"} < 0.8
          and allocator_plan_due_ratio > 0.5
          and on (pool) allocator_learnt_epochs
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: >-
            Over a fifth of {{ with $labels.quota }}the quota {{ . }}{{ else }}the budget{{ end }}
            {{- with $labels.user }} of {{ . }}{{ end }} in pool {{ $labels.pool }} will be left unspent.
          runbook: docs/monitoring.md#allocatorbudgetunspent

      - alert: AllocatorLineStuck
        expr: |
          increase(allocator_unplaced_total{reason="expired"}[15m]) > 0
          or on (instance, pool) allocator_oldest_wait_seconds > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Arrivals of pool {{ $labels.pool }} expire, or wait for over 15 minutes.
          runbook: docs/monitoring.md#allocatorlinestuck
