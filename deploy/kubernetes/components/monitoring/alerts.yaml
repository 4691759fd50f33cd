apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dynsim
spec:
  groups:
    - name: dynsim
      rules:
        - alert: DynsimAbsent
          expr: absent(dynsim_ready)
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: No worker is reporting. A worker that refuses to start says why in its last log line.
        - alert: DynsimNotReady
          expr: dynsim_ready == 0
          for: 15m
          labels: { severity: critical }
          annotations:
            summary: A worker has not joined its groups, or not restored its shards.
        - alert: DynsimLagging
          expr: sum by (namespace, topic) (dynsim_lag_offsets) > 10000000
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: Workers are far behind on {{ $labels.topic }}, and queries wait for them.
        - alert: DynsimCheckpointLate
          expr: max by (namespace, shard) (dynsim_checkpoint_age_seconds) > 600
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: Shard {{ $labels.shard }} has changes that no checkpoint holds.
        - alert: DynsimListsStale
          expr: max by (namespace) (dynsim_lists_stale_seconds) > 60
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: The live lists are over a minute behind. Add workers, unless the log names a cause.
        - alert: DynsimDeadLetters
          expr: sum by (namespace) (rate(dynsim_events_total{outcome="rejected"}[10m])) > 1
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: Messages are going to the dead letters, whose headers say why.
        - alert: DynsimQueriesFailing
          expr: sum by (namespace) (increase(dynsim_queries_total{status="failed"}[15m])) > 5
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Queries are failing. The coordinator logs each cause.
        - alert: DynsimReloading
          expr: sum by (namespace, pod) (increase(dynsim_reloads_total[15m])) > 20
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: A worker keeps going back to what is committed. Check the brokers.
        - alert: DynsimStoreFailed
          expr: dynsim_store_failed == 1
          for: 1m
          labels: { severity: warning }
          annotations:
            summary: A worker cannot write its state directory. Free some space and restart it.
        - alert: DynsimStuckRows
          expr: sum by (namespace) (dynsim_stuck_rows) > 100
          for: 1h
          labels: { severity: info }
          annotations:
            summary: Large profiles are getting repeated events, so their rows do not peel.
        - alert: DynsimServerLagging
          expr: dynsim_server_lag_seconds > 60
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: A server's answers are over a minute old. Check the brokers, the workers and its log.
        - alert: DynsimServerRefusing
          expr: sum by (namespace) (rate(dynsim_http_requests_total{status=~"5.."}[5m])) > 1
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Servers are turning requests away. If they do not lag, add more of them.
