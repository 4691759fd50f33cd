"""Sends events to an app, and asks it queries."""

from dynsim.service.client.client import DEFAULT_TIMEOUT_SECONDS, Client
from dynsim.service.state.connecting import connect, deadline_check

__all__ = ["DEFAULT_TIMEOUT_SECONDS", "Client", "connect", "deadline_check"]
