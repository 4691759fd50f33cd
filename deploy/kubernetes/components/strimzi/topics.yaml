# The updates, changelog, snapshots and tasks topics have one partition for each shard.
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.events
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 12
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.queries
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.pairs
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 4
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.dead-letters
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: "delete"
    compression.type: "gzip"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
---
# Only an app that keeps items needs this one.
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.items
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: "compact"
    delete.retention.ms: "86400000"
    max.compaction.lag.ms: "604800000"
    max.message.bytes: "1048588"
    min.compaction.lag.ms: "86400000"
    min.insync.replicas: "2"
    segment.bytes: "134217728"
    segment.ms: "3600000"
    unclean.leader.election.enable: "false"
---
# Only an app that watches needs this one.
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.neighbors
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 4
  replicas: 3
  config:
    cleanup.policy: "compact"
    delete.retention.ms: "86400000"
    max.compaction.lag.ms: "86400000"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    segment.bytes: "134217728"
    segment.ms: "3600000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.manifest
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: "compact"
    delete.retention.ms: "86400000"
    max.compaction.lag.ms: "86400000"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    segment.bytes: "4194304"
    segment.ms: "3600000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.journal
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: "compact"
    delete.retention.ms: "3600000"
    max.compaction.lag.ms: "86400000"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    segment.bytes: "4194304"
    segment.ms: "3600000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.updates
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 12
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    retention.bytes: "-1"
    retention.ms: "604800000"
    segment.ms: "86400000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.changelog
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 12
  replicas: 3
  config:
    cleanup.policy: "compact"
    delete.retention.ms: "86400000"
    max.compaction.lag.ms: "86400000"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    segment.bytes: "134217728"
    segment.ms: "3600000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.snapshots
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 12
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    retention.bytes: "-1"
    retention.ms: "7200000"
    segment.ms: "600000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.tasks
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 12
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    retention.bytes: "-1"
    retention.ms: "7200000"
    segment.ms: "600000"
    unclean.leader.election.enable: "false"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: dynsim.results
  labels:
    strimzi.io/cluster: kafka
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: "delete"
    max.message.bytes: "1048588"
    min.insync.replicas: "2"
    retention.bytes: "-1"
    retention.ms: "7200000"
    segment.ms: "600000"
    unclean.leader.election.enable: "false"
