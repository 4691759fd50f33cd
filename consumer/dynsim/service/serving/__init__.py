"""Keeps a replica current for a server, and sends its events."""
