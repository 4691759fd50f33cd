apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dynsim
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: dynsim
