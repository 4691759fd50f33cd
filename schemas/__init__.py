"""JSON Schemas of the public messages, and an AsyncAPI document."""
