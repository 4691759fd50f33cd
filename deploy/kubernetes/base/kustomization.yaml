apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  - disruption-budget.yaml
images:
  # No image is published. Build deploy/Dockerfile, push it, and put its name here.
  - name: dynsim
    newName: dynsim
    newTag: 0.1.0
configMapGenerator:
  - name: dynsim
    literals:
      - DYNSIM_BOOTSTRAP_SERVERS=kafka-kafka-bootstrap:9092
      - DYNSIM_APP_ID=dynsim
      - DYNSIM_SHARDS=12
      - DYNSIM_THREADS=2
      - DYNSIM_LOG_FORMAT=json
      # Longer than a pod takes to restart, so that it keeps its shards.
      - DYNSIM_KAFKA_SESSION_TIMEOUT_MS=45000
