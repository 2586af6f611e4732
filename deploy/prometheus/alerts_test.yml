# Run with: promtool test rules alerts_test.yml
rule_files:
  - alerts.yml

tests:
  - name: one missed scrape is quiet, and an outage fires
    interval: 1m
    input_series:
      - series: 'up{job="allocator"}'
        values: 1 0 1 1 0 0 0
    alert_rule_test:
      - { alertname: AllocatorDown, eval_time: 2m, exp_alerts: [] }
      - alertname: AllocatorDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: allocator, severity: critical }
            exp_annotations:
              summary: The daemon cannot be scraped.
              runbook: docs/monitoring.md#allocatordown

  - name: a reconnection is quiet, and an outage fires
    interval: 1m
    input_series:
      - series: 'allocator_broker_connected'
        values: 1 0 1 1 0 0 0
    alert_rule_test:
      - { alertname: AllocatorBrokerLost, eval_time: 2m, exp_alerts: [] }
      - alertname: AllocatorBrokerLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The daemon has no working connection to the broker.
              runbook: docs/monitoring.md#allocatorbrokerlost

  - name: an election is quiet, and a cluster that stays away fires
    interval: 1m
    input_series:
      - series: 'allocator_journal_available'
        values: 1 0 1 1 0 0 0
    alert_rule_test:
      - { alertname: AllocatorJournalUnavailable, eval_time: 2m, exp_alerts: [] }
      - alertname: AllocatorJournalUnavailable
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: A worker cannot reach its cluster, and decides nothing.
              runbook: docs/monitoring.md#allocatorjournalunavailable

  - name: a lost session fires
    interval: 1m
    input_series:
      - series: 'allocator_sessions_lost_total{pool="ads"}'
        values: 0 0 0 1 1
    alert_rule_test:
      - { alertname: AllocatorMessagesLost, eval_time: 2m, exp_alerts: [] }
      - alertname: AllocatorMessagesLost
        eval_time: 4m
        exp_alerts:
          - exp_labels: { pool: ads, severity: warning }
            exp_annotations:
              summary: Messages of pool ads may not have been delivered.
              runbook: docs/monitoring.md#allocatormessageslost

  - name: only a ratio that stays low, in a pool that saves nothing for later, fires
    interval: 1m
    input_series:
      - series: 'allocator_certified_ratio{pool="paced"}'
        values: 0.6x20
      - series: 'allocator_saving_for_later{pool="paced"}'
        values: 1x20
      - series: 'allocator_certified_ratio{pool="ads"}'
        values: 0.6x20
      - series: 'allocator_certified_ratio{pool="good"}'
        values: 0.9x20
    alert_rule_test:
      - { alertname: AllocatorRatioLow, eval_time: 10m, exp_alerts: [] }
      - alertname: AllocatorRatioLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { pool: ads, severity: warning }
            exp_annotations:
              summary: Pool ads is not proved to reach 75% of the optimum.
              runbook: docs/monitoring.md#allocatorratiolow

  - name: only a pool with unaudited growth fires
    interval: 1m
    input_series:
      - series: 'allocator_unaudited_arrivals{pool="ads"}'
        values: 500x20
      - series: 'allocator_unaudited_arrivals{pool="idle"}'
        values: 0x20
      - series: 'allocator_unaudited_arrivals{pool="long"}'
        values: 10x20
      - series: 'allocator_unaudited_arrivals{pool="fresh"}'
        values: 500x20
      - series: 'allocator_epoch_arrivals{pool="ads"}'
        values: 1000x20
      - series: 'allocator_epoch_arrivals{pool="idle"}'
        values: 1000x20
      - series: 'allocator_epoch_arrivals{pool="long"}'
        values: 1000x20
      - series: 'allocator_epoch_arrivals{pool="fresh"}'
        values: 1000x20
      - series: 'allocator_last_audit_timestamp_seconds{pool="ads"}'
        values: 0x20
      - series: 'allocator_last_audit_timestamp_seconds{pool="idle"}'
        values: 0x20
      - series: 'allocator_last_audit_timestamp_seconds{pool="long"}'
        values: 0x20
      - series: 'allocator_last_audit_timestamp_seconds{pool="fresh"}'
        values: 0+60x20
    alert_rule_test:
      - { alertname: AllocatorAuditStale, eval_time: 4m, exp_alerts: [] }
      - alertname: AllocatorAuditStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: { pool: ads, severity: warning }
            exp_annotations:
              summary: The prices of pool ads are out of date.
              runbook: docs/monitoring.md#allocatorauditstale

  - name: only a large share of rejections fires
    interval: 1m
    input_series:
      - series: 'allocator_arrivals_total{pool="ads",outcome="assigned"}'
        values: 0+100x20
      - series: 'allocator_arrivals_total{pool="ads",outcome="rejected"}'
        values: 0+20x20
      - series: 'allocator_arrivals_total{pool="good",outcome="assigned"}'
        values: 0+100x20
      - series: 'allocator_arrivals_total{pool="good",outcome="rejected"}'
        values: 0+1x20
      - series: 'allocator_arrivals_total{pool="idle",outcome="rejected"}'
        values: 5x20
    alert_rule_test:
      - { alertname: AllocatorRejectionsHigh, eval_time: 5m, exp_alerts: [] }
      - alertname: AllocatorRejectionsHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: { pool: ads, severity: warning }
            exp_annotations:
              summary: Pool ads rejects over 5% of its arrivals.
              runbook: docs/monitoring.md#allocatorrejectionshigh

  - name: only a slow tail fires
    interval: 1m
    input_series:
      - series: 'allocator_decision_duration_seconds_bucket{pool="ads",le="0.5"}'
        values: 0+90x20
      - series: 'allocator_decision_duration_seconds_bucket{pool="ads",le="1.0"}'
        values: 0+100x20
      - series: 'allocator_decision_duration_seconds_bucket{pool="ads",le="+Inf"}'
        values: 0+100x20
      - series: 'allocator_decision_duration_seconds_bucket{pool="good",le="0.5"}'
        values: 0+100x20
      - series: 'allocator_decision_duration_seconds_bucket{pool="good",le="1.0"}'
        values: 0+100x20
      - series: 'allocator_decision_duration_seconds_bucket{pool="good",le="+Inf"}'
        values: 0+100x20
    alert_rule_test:
      - { alertname: AllocatorSlowDecisions, eval_time: 5m, exp_alerts: [] }
      - alertname: AllocatorSlowDecisions
        eval_time: 20m
        exp_alerts:
          - exp_labels: { pool: ads, severity: warning }
            exp_annotations:
              summary: One in a hundred decisions of pool ads takes over half a second.
              runbook: docs/monitoring.md#allocatorslowdecisions

  - name: only expiries and long waits fire
    interval: 1m
    input_series:
      - series: 'allocator_unplaced_total{pool="calls",reason="expired"}'
        values: 0+1x30
      - series: 'allocator_unplaced_total{pool="good",reason="cancelled"}'
        values: 0+1x30
      - series: 'allocator_oldest_wait_seconds{pool="tickets"}'
        values: 0+60x30
      - series: 'allocator_oldest_wait_seconds{pool="good"}'
        values: 120x30
    alert_rule_test:
      - { alertname: AllocatorLineStuck, eval_time: 4m, exp_alerts: [] }
      - alertname: AllocatorLineStuck
        eval_time: 25m
        exp_alerts:
          - exp_labels: { pool: calls, reason: expired, severity: warning }
            exp_annotations:
              summary: Arrivals of pool calls expire, or wait for over 15 minutes.
              runbook: docs/monitoring.md#allocatorlinestuck
          - exp_labels: { pool: tickets, severity: warning }
            exp_annotations:
              summary: Arrivals of pool tickets expire, or wait for over 15 minutes.
              runbook: docs/monitoring.md#allocatorlinestuck

  - name: only a quota that is used up early fires
    interval: 1m
    input_series:
      - series: 'allocator_quota_used_ratio{pool="llm",quota="dollars",renews="epoch"}'
        values: 1x30
      - series: 'allocator_quota_used_ratio{pool="llm",quota="cpu",renews="release"}'
        values: 1x30
      - series: 'allocator_epoch_progress{pool="llm"}'
        values: 0.6+0.02x20
    alert_rule_test:
      - alertname: AllocatorQuotaUsedUp
        eval_time: 10m
        exp_alerts:
          - exp_labels: { pool: llm, quota: dollars, renews: epoch, severity: warning }
            exp_annotations:
              summary: The quota dollars of pool llm is used up early.
              runbook: docs/monitoring.md#allocatorquotausedup
      - { alertname: AllocatorQuotaUsedUp, eval_time: 18m, exp_alerts: [] }

  - name: only money that will be left unspent fires, once half of its plan has passed
    interval: 1m
    input_series:
      - series: 'allocator_learnt_epochs{pool="ads"}'
        values: 7x40
      - series: 'allocator_plan_projected_ratio{pool="even",user="acme",charge="spend"}'
        values: 0.1x40
      - series: 'allocator_plan_due_ratio{pool="even",user="acme",charge="spend"}'
        values: 0.9x40
      - series: 'allocator_plan_projected_ratio{pool="ads",user="acme",charge="spend"}'
        values: 0.4x40
      - series: 'allocator_plan_due_ratio{pool="ads",user="acme",charge="spend"}'
        values: 0.4+0.01x40
      - series: 'allocator_plan_projected_ratio{pool="ads",quota="runners",charge="spend"}'
        values: 0.7x40
      - series: 'allocator_plan_due_ratio{pool="ads",quota="runners",charge="spend"}'
        values: 0.4+0.01x40
      - series: 'allocator_plan_projected_ratio{pool="ads",user="nearly",charge="spend"}'
        values: 0.9x40
      - series: 'allocator_plan_due_ratio{pool="ads",user="nearly",charge="spend"}'
        values: 0.9x40
      - series: 'allocator_plan_projected_ratio{pool="ads",user="roomy",charge="win"}'
        values: 0.1x40
      - series: 'allocator_plan_due_ratio{pool="ads",user="roomy",charge="win"}'
        values: 0.9x40
    alert_rule_test:
      - { alertname: AllocatorBudgetUnspent, eval_time: 20m, exp_alerts: [] }
      - alertname: AllocatorBudgetUnspent
        eval_time: 30m
        exp_alerts:
          - exp_labels: { pool: ads, user: acme, charge: spend, severity: warning }
            exp_annotations:
              summary: Over a fifth of the budget of acme in pool ads will be left unspent.
              runbook: docs/monitoring.md#allocatorbudgetunspent
          - exp_labels: { pool: ads, quota: runners, charge: spend, severity: warning }
            exp_annotations:
              summary: Over a fifth of the quota runners in pool ads will be left unspent.
              runbook: docs/monitoring.md#allocatorbudgetunspent
