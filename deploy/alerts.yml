# Prometheus alert rules. Each fleet is one scrape job, named postlude or
# starting with that.
#
# Every worker exports the figures of the whole fleet, so the rules take max()
# over the workers: sum() would multiply each figure by their number. Only the
# health of the store is a worker's own.
groups:
  - name: postlude
    rules:
      - alert: PostludeNeedsAction
        expr: max by (job, code, service) (postlude_problem{action="act"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.code }} {{ $labels.service }}"
          description: "`worker status` shows the cause and the fix."

      - alert: PostludeStillWaiting
        expr: max by (job, code, service) (postlude_problem{action="wait", code!="breaker_open"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.code }} {{ $labels.service }}"
          description: It should have passed by now. `worker status` shows the cause.

      - alert: PostludeVendorDown
        expr: max by (job, service) (postlude_problem{code="breaker_open"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} is down"
          description: Its breaker has not closed for 5 minutes. `worker status` shows the last error.

      - alert: PostludeBreakerForced
        expr: max by (job, service) (postlude_breaker_forced) == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} has been forced for 2 hours"
          description: It stays so until someone runs `worker breaker release`.

      - alert: PostludeBacklogLate
        expr: |
          max by (job, service) (postlude_backlog_age_seconds) > 900
          and max by (job, service) (postlude_breaker_state{state="closed"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} is up, but its queue is {{ $value | humanizeDuration }} behind"
          description: No process sends for it, or they send more slowly than tasks arrive.

      - alert: PostludeBacklogOld
        expr: max by (job, service) (postlude_backlog_age_seconds) > 12 * 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Tasks for {{ $labels.service }} have waited {{ $value | humanizeDuration }}"
          description: At the service's maximum age they become dead letters.

      - alert: PostludeNewDeadLetters
        expr: max by (job, service) (increase(postlude_tasks_total{outcome="dead"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} has new dead letters"
          description: "`worker dead list` shows why."

      - alert: PostludeTasksDropped
        # The reasons left out are someone's choice. increase() cannot see a reason's
        # first task, so the second half finds a reason that is new to a worker.
        expr: |
          max by (job, service, reason) (
            increase(postlude_task_reasons_total{kind="dropped", reason!~"superseded|cancelled|duplicate|discarded|forgotten|dead_purged|queue_purged"}[15m]) > 0
            or postlude_task_reasons_total{kind="dropped", reason!~"superseded|cancelled|duplicate|discarded|forgotten|dead_purged|queue_purged"}
              unless postlude_task_reasons_total offset 15m
              and on (job, instance, service) postlude_tasks_accepted_total offset 15m
          )
        labels: {severity: warning}
        annotations:
          summary: "Tasks for {{ $labels.service }} were dropped: {{ $labels.reason }}"
          description: They will not be sent. `worker status` shows how many.

      - alert: PostludeStoreDegraded
        expr: postlude_store_degraded == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use the store of the {{ $labels.store }}"
          description: It works from local state. If it cannot read the store either, it exports no figures for the other alerts.

      - alert: PostludeNoWorker
        expr: max by (job) (up{job=~"postlude.*"}) == 0 or absent(up{job=~"postlude.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker answers
          description: In queue mode nothing is being sent.
