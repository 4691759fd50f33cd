apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dynsim
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: StatefulSet, name: dynsim }
  # Lag says nothing of memory: the least number of workers must hold all the sketches.
  minReplicaCount: 2
  maxReplicaCount: 12
  advanced:
    horizontalPodAutoscalerConfig:
      # Each step moves shards, and a restore adds lag. So steps are small and far apart.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 300
          policies:
            - { type: Pods, value: 1, periodSeconds: 300 }
        scaleDown:
          stabilizationWindowSeconds: 1800
          policies:
            - { type: Pods, value: 1, periodSeconds: 900 }
  triggers:
    - type: kafka
      metadata:
        # KEDA connects from its own namespace, so put yours in place of "default".
        bootstrapServers: kafka-kafka-bootstrap.default.svc:9093
        consumerGroup: dynsim.router
        topic: dynsim.events
        lagThreshold: "5000000"
        offsetResetPolicy: earliest
        sasl: scram_sha512
        tls: enable
      authenticationRef:
        name: dynsim
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: dynsim
spec:
  secretTargetRef:
    - { parameter: password, name: dynsim, key: password }
    - { parameter: ca, name: kafka-cluster-ca-cert, key: ca.crt }
  env:
    - { parameter: username, name: DYNSIM_KAFKA_SASL_USERNAME, containerName: worker }
