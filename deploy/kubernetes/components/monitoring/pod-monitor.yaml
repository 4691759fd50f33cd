apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: dynsim
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: dynsim
  podMetricsEndpoints:
    - { port: http, path: /metrics }
