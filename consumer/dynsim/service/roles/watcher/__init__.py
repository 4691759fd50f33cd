"""Keeps the live lists current in the neighbours topic."""
