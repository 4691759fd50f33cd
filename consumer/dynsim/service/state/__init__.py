"""What an app stores, in Kafka and on disk, and the shard that is rebuilt from it."""
