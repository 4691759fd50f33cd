"""Sends each event to its user's shard."""
