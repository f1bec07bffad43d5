# promtool test rules deploy/alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: two workers raise one alert for an outage, and none for a forced breaker
    interval: 1m
    input_series:
      - {series: 'postlude_problem{job="postlude",instance="a",service="meta",code="breaker_open",action="wait"}', values: _ 1x20}
      - {series: 'postlude_problem{job="postlude",instance="b",service="meta",code="breaker_open",action="wait"}', values: _ 1x20}
      - {series: 'postlude_breaker_forced{job="postlude",instance="a",service="meta"}', values: 0x20}
      - {series: 'postlude_breaker_state{job="postlude",instance="a",service="matomo",state="closed"}', values: 0x130}
      - {series: 'postlude_breaker_forced{job="postlude",instance="a",service="matomo"}', values: 1x130}
    alert_rule_test:
      - {alertname: PostludeVendorDown, eval_time: 4m}
      - alertname: PostludeVendorDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: postlude, service: meta, severity: warning}
            exp_annotations:
              summary: meta is down
              description: Its breaker has not closed for 5 minutes. `worker status` shows the last error.
      - alertname: PostludeBreakerForced
        eval_time: 125m
        exp_alerts:
          - exp_labels: {job: postlude, service: matomo, severity: warning}
            exp_annotations:
              summary: matomo has been forced for 2 hours
              description: It stays so until someone runs `worker breaker release`.

  - name: a backlog is not multiplied by the workers, and is late only if its vendor is up
    interval: 1m
    input_series:
      - {series: 'postlude_backlog_age_seconds{job="postlude",instance="a",service="meta"}', values: 600x20}
      - {series: 'postlude_backlog_age_seconds{job="postlude",instance="b",service="meta"}', values: 600x20}
      - {series: 'postlude_breaker_state{job="postlude",instance="a",service="meta",state="closed"}', values: 1x20}
      - {series: 'postlude_backlog_age_seconds{job="postlude",instance="a",service="matomo"}', values: 1200x20}
      - {series: 'postlude_breaker_state{job="postlude",instance="a",service="matomo",state="closed"}', values: 1x20}
      - {series: 'postlude_backlog_age_seconds{job="postlude",instance="a",service="manago"}', values: 46800x20}
      - {series: 'postlude_breaker_state{job="postlude",instance="a",service="manago",state="closed"}', values: 0x20}
    alert_rule_test:
      - alertname: PostludeBacklogLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: postlude, service: matomo, severity: warning}
            exp_annotations:
              summary: matomo is up, but its queue is 20m 0s behind
              description: No process sends for it, or they send more slowly than tasks arrive.
      - alertname: PostludeBacklogOld
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: postlude, service: manago, severity: critical}
            exp_annotations:
              summary: Tasks for manago have waited 13h 0m 0s
              description: At the service's maximum age they become dead letters.

  - name: the first dead letter raises an alert, which passes
    interval: 1m
    input_series:
      - {series: 'postlude_tasks_total{job="postlude",instance="a",service="meta",outcome="dead"}', values: 0 0 1x30}
    alert_rule_test:
      - alertname: PostludeNewDeadLetters
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: postlude, service: meta, severity: warning}
            exp_annotations: {summary: meta has new dead letters, description: "`worker dead list` shows why."}
      - {alertname: PostludeNewDeadLetters, eval_time: 20m}

  - name: the first drop raises an alert; superseded tasks and a new worker's old counts do not
    interval: 1m
    input_series:
      - {series: 'postlude_tasks_accepted_total{job="postlude",instance="a",service="meta"}', values: 0+5x60}
      - {series: 'postlude_task_reasons_total{job="postlude",instance="a",service="meta",kind="dropped",reason="superseded"}', values: 1+1x60}
      - {series: 'postlude_task_reasons_total{job="postlude",instance="a",service="meta",kind="dropped",reason="overload"}', values: _x20 1x40}
      - {series: 'postlude_tasks_accepted_total{job="postlude",instance="b",service="meta"}', values: _x45 225+5x15}
      - {series: 'postlude_task_reasons_total{job="postlude",instance="b",service="meta",kind="dropped",reason="overload"}', values: _x45 1x15}
    alert_rule_test:
      - {alertname: PostludeTasksDropped, eval_time: 18m}
      - alertname: PostludeTasksDropped
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: postlude, service: meta, reason: overload, severity: warning}
            exp_annotations: {summary: "Tasks for meta were dropped: overload", description: "They will not be sent. `worker status` shows how many."}
      - {alertname: PostludeTasksDropped, eval_time: 50m}

  - name: each worker answers for its own store, and one worker is enough
    interval: 1m
    input_series:
      - {series: 'postlude_store_degraded{job="postlude",instance="a",store="queue"}', values: 1x20}
      - {series: 'postlude_store_degraded{job="postlude",instance="b",store="queue"}', values: 0x20}
      - {series: 'up{job="postlude",instance="a"}', values: 1x9 0x10}
      - {series: 'up{job="postlude",instance="b"}', values: 0x20}
    alert_rule_test:
      - alertname: PostludeStoreDegraded
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: postlude, instance: a, store: queue, severity: critical}
            exp_annotations:
              summary: a cannot use the store of the queue
              description: It works from local state. If it cannot read the store either, it exports no figures for the other alerts.
      - {alertname: PostludeNoWorker, eval_time: 5m}
      - alertname: PostludeNoWorker
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: postlude, severity: critical}
            exp_annotations: {summary: No worker answers, description: In queue mode nothing is being sent.}

  - name: only a problem that needs action alerts at once
    interval: 1m
    input_series:
      - {series: 'postlude_problem{job="postlude", instance="a", code="credentials", service="meta", action="act"}', values: 1x5}
      - {series: 'postlude_problem{job="postlude", instance="a", code="breaker_open", service="meta", action="wait"}', values: 1x5}
    promql_expr_test:
      - expr: ALERTS{alertname="PostludeNeedsAction", alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="PostludeNeedsAction", alertstate="firing", job="postlude", code="credentials", service="meta", severity="critical"}'
            value: 1
