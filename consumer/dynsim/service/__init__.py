"""The worker, with its four roles, and the clients that talk to it."""
