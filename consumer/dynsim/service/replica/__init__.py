"""An index that follows an app. It only reads, so any number can run."""

from dynsim.service.replica.replica import Replica

__all__ = ["Replica"]
