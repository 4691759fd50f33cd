apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: dynsim
  labels:
    strimzi.io/cluster: kafka
spec:
  authentication:
    type: scram-sha-512
  authorization:
    type: simple
    acls:
      - resource: { type: topic, name: dynsim., patternType: prefix }
        operations: [Read, Write, Describe, DescribeConfigs]
      - resource: { type: group, name: dynsim., patternType: prefix }
        operations: [Read, Describe]
      - resource: { type: transactionalId, name: dynsim., patternType: prefix }
        operations: [Write, Describe]
