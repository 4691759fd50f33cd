"""What an app has for a join: its workers, and their memory."""

from dynsim.service.runtime.loop import Context
from dynsim.service.runtime.memory import free_bytes
from dynsim.service.settings import LEAST_BLOCK_BYTES

# A worker runs two tasks of two blocks each, and a join's peak is up to four times its samples.
_BLOCKS_IN_FREE_MEMORY = 16
_SMALLEST_BLOCK_BYTES = 4 << 20


def fitting_block_bytes() -> int:
    """It takes the other workers to be like this one."""
    if not (free := free_bytes()):
        return LEAST_BLOCK_BYTES
    return max(free // _BLOCKS_IN_FREE_MEMORY, _SMALLEST_BLOCK_BYTES)


def joiner_partitions(context: Context) -> list[int]:
    """One partition of the tasks topic for each worker. Any list gives the right answer."""
    members = context.admin.members(context.settings.app.topics.group("joiner"))
    if held := sorted(min(each.partitions).number for each in members if each.partitions):
        return held
    shards = context.manifest.shards  # in a rebalance, the group does not say who has which
    return list(range(min(len(members) or shards, shards)))
