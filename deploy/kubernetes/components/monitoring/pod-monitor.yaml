apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: dynsim
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: [dynsim, dynsim-server] }
  podMetricsEndpoints:
    - { port: http, path: /metrics }
