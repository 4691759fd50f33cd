# One Kafka, two workers and a server, for a trial. From the host, Kafka is at 127.0.0.1:9092, and the
# server at 127.0.0.1:8080. For recommendations, set DYNSIM_KEEP_ITEMS=true from the first start.
name: dynsim

x-worker: &worker
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    DYNSIM_BOOTSTRAP_SERVERS: kafka:19092
    DYNSIM_KEEP_ITEMS: ${DYNSIM_KEEP_ITEMS:-false}
  depends_on:
    - kafka
  restart: on-failure
  stop_grace_period: 40s
  read_only: true
  tmpfs:
    - /tmp

services:
  kafka:
    image: apache/kafka:4.4.0
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka:/var/lib/kafka/data
    stop_grace_period: 40s
    # After a kill, the controller first runs alone, until it has given up on the old broker.
    # Otherwise Kafka 4.4 can leave a transaction hanging, and queries would wait for it.
    command:
      - bash
      - -c
      - |
        data="$$KAFKA_LOG_DIRS"
        if [ -e "$$data/meta.properties" ] && [ ! -e "$$data/.kafka_cleanshutdown" ]; then
          env -u KAFKA_ADVERTISED_LISTENERS -u KAFKA_INTER_BROKER_LISTENER_NAME \
            KAFKA_PROCESS_ROLES=controller KAFKA_LISTENERS="CONTROLLER:$${KAFKA_LISTENERS##*CONTROLLER:}" \
            KAFKA_BROKER_SESSION_TIMEOUT_MS=400 KAFKA_BROKER_HEARTBEAT_INTERVAL_MS=100 \
            /etc/kafka/docker/run &
          sleep 25
          kill $$!
          wait
        fi
        exec /etc/kafka/docker/run
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "2"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: "2"
      KAFKA_TRANSACTION_ABORT_TIMED_OUT_TRANSACTION_CLEANUP_INTERVAL_MS: "1000"
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_MIN_ISR: "1"
      KAFKA_LOG_CLEANER_DEDUPE_BUFFER_SIZE: "33554432"
      KAFKA_LOG_INDEX_SIZE_MAX_BYTES: "1048576"

  worker-1:
    <<: *worker
    ports:
      - 127.0.0.1:8081:8080
    volumes:
      - worker-1:/var/lib/dynsim

  worker-2:
    <<: *worker
    ports:
      - 127.0.0.1:8082:8080
    volumes:
      - worker-2:/var/lib/dynsim

  server:
    <<: *worker
    command: [serve, --host, 0.0.0.0, --no-auth]
    ports:
      - 127.0.0.1:8080:8080

volumes:
  kafka:
  worker-1:
  worker-2:
