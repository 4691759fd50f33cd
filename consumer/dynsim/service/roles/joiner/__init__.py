"""Joins blocks of samples, for the queries that search all users."""
