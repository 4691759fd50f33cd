"""Keeps the earlier paths of modules working, for programs and pickles that name them."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

# From one package to another: each module's name, or else "old>new".
_MOVES = {
    ("core", "core"): "runner>table_engine",
    ("core", "core.input"): "columns flat_json frames ids matrices text_column times",
    ("core", "core.recommend"): "kept_items recommendations",
    ("core", "core.search"): "join measures live_lists>list_keeper planner>cost_model "
    "planning>bands selection>top_k",
    ("core", "service.roles.joiner"): "join_rounds>rounds",
    ("core.queries", "core.queries"): "searching>similarity_base",
    (
        "formats.files",
        "formats.files.guessing",
    ): "choosing>field_choice doubts list_shapes ordering table_layout",
    ("formats.files", "formats.files.readers"): "columnar delimited item_lists json_cells "
    "json_records json_stream labels matrix_market splitting spreadsheets tables",
    ("service", "service.client"): "progress topic_watch",
    ("service.roles", "service.roles.coordinator"): "admission batch_run blocks capacity dispatch "
    "intake query_run routing_progress",
    ("service.roles", "service.roles.joiner"): "task_queue",
    ("service.roles", "service.roles.owner"): "arriving_shards",
    ("service.roles", "service.runtime"): "dead_letters",
    ("service.roles", "service.roles.watcher"): "list_rounds",
    ("service.state", "service.roles.owner"): "local_copy restore shard",
    ("service.admin", "service.state"): "provisioning spelling",
}
NEW_PATHS = {
    f"dynsim.{old}.{name.partition('>')[0]}": f"dynsim.{new}.{name.rpartition('>')[2]}"
    for (old, new), names in _MOVES.items()
    for name in names.split()
}


class MovedModules(Loader):
    """A finder and a loader. An old path gives the new module itself, and not a copy."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(NEW_PATHS[module.__name__])


sys.meta_path.append(MovedModules())
