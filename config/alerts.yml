# Prometheus alert rules. Name this file under `rule_files`, and scrape the pools as the job `flexfs`.
groups:
  - name: flexfs
    rules:
      - alert: FlexfsDown
        expr: up{job="flexfs"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The pool at {{ $labels.instance }} is not mounted, or does not answer.

      - alert: FlexfsDataLost
        expr: flexfs_pool_state{state="failed"} == 1
        labels: { severity: critical }
        annotations:
          summary: Some data at {{ $labels.instance }} cannot be read. See `flexfs status`.

      - alert: FlexfsReadOnly
        expr: flexfs_pool_state{state="read-only"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The pool at {{ $labels.instance }} takes no writes.

      - alert: FlexfsUnprotected
        expr: flexfs_can_lose_disks == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The pool at {{ $labels.instance }} cannot lose another disk.

      - alert: FlexfsDegraded
        expr: flexfs_pool_state{state="degraded"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The pool at {{ $labels.instance }} lacks its full protection.

      - alert: FlexfsDiskOut
        expr: flexfs_disk_state{state=~"missing|failed"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The disk {{ $labels.disk }} at {{ $labels.instance }} is {{ $labels.state }}.

      - alert: FlexfsDiskSlow
        expr: flexfs_disk_state{state="slow"} == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The disk {{ $labels.disk }} at {{ $labels.instance }} is far slower than the others.

      - alert: FlexfsDiskErrors
        expr: increase(flexfs_disk_io_errors_total[1h]) + increase(flexfs_disk_checksum_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: The disk {{ $labels.disk }} at {{ $labels.instance }} gives errors or wrong bytes.

      - alert: FlexfsDiskOffline
        expr: flexfs_disk_state{state="offline"} == 1
        for: 12h
        labels: { severity: warning }
        annotations:
          summary: The disk {{ $labels.disk }} at {{ $labels.instance }} has been offline for 12 hours.

      - alert: FlexfsJobPaused
        expr: flexfs_job_paused == 1
        for: 3d
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.kind }} at {{ $labels.instance }} has been paused for three days.

      - alert: FlexfsSlip
        expr: flexfs_warnings > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The pool at {{ $labels.instance }} is set up oddly. See the warnings of `flexfs status`.

      - alert: FlexfsSpaceLow
        expr: >
          sum without (kind) (flexfs_space_bytes{kind="free"})
          < 0.1 * sum without (kind) (flexfs_space_bytes{kind=~"live|snapshot|reserved|free"})
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Less than a tenth of the pool at {{ $labels.instance }} is free.

      - alert: FlexfsScrubOverdue
        expr: time() - (flexfs_last_scrub_timestamp_seconds > 0) > 45 * 86400
        labels: { severity: warning }
        annotations:
          summary: No scrub of the pool at {{ $labels.instance }} has ended for 45 days.
