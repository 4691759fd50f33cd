"""Starts a new app from the state of another, or from a saved index."""
