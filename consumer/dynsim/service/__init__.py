"""The worker, with its five roles, and the clients and replicas that stand beside it."""
