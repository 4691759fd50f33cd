# For a Strimzi cluster called "kafka" in this namespace, with a TLS and SCRAM listener on 9093.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - topics.yaml
  - user.yaml
patches:
  - path: credentials.yaml
configMapGenerator:
  - name: dynsim
    behavior: merge
    literals:
      - DYNSIM_BOOTSTRAP_SERVERS=kafka-kafka-bootstrap:9093
      - DYNSIM_CREATE_TOPICS=false
      - DYNSIM_KAFKA_SECURITY_PROTOCOL=SASL_SSL
      - DYNSIM_KAFKA_SASL_MECHANISM=SCRAM-SHA-512
      - DYNSIM_KAFKA_SASL_USERNAME=dynsim
      - DYNSIM_KAFKA_SASL_PASSWORD_FILE=/etc/dynsim/user/password
      - DYNSIM_KAFKA_SSL_CA_LOCATION=/etc/dynsim/cluster/ca.crt
