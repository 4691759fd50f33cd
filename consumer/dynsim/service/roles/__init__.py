"""The five jobs that every worker can take. No role imports another: they meet in Kafka."""
