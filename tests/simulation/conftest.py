import pytest


@pytest.fixture(autouse=True)
def _no_time_limits(monkeypatch):
    """No call can hang here, and a thread for each is slow."""
    for module in ("reader", "writer"):
        monkeypatch.setattr(f"dynsim.kafka.{module}.within", lambda seconds, doing, call: call())
