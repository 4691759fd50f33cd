"""Sketches and queries, in one process. Nothing here knows of Kafka."""
