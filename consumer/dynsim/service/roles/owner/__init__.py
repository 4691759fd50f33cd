"""Holds shards: restores them, applies their updates, answers markers, and checkpoints."""
