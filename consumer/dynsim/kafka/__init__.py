"""The only code that imports the Kafka client."""
