"""Reads events and writes answers, as files and as messages."""
