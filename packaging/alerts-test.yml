# For `promtool test rules`: a pool loses a disk after ten minutes, and is nearly full all along.
rule_files: [../config/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'flexfs_disk_state{disk="/d1",state="missing"}', values: 0x10 1x30 }
      - { series: 'flexfs_pool_state{state="degraded"}', values: 0x10 1x30 }
      - { series: 'flexfs_pool_state{state="failed"}', values: 0x41 }
      - { series: flexfs_can_lose_disks, values: 2x10 1x30 }
      - { series: 'flexfs_space_bytes{kind="live"}', values: 95x41 }
      - { series: 'flexfs_space_bytes{kind="free"}', values: 5x41 }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="FlexfsDiskOut"}', value: 1 }
          - { labels: '{alertname="FlexfsDegraded"}', value: 1 }
          - { labels: '{alertname="FlexfsSpaceLow"}', value: 1 }
