"""Released names stay where they were, and the code's dependencies point one way."""

import graphlib
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dynsim
from dynsim._moved import NEW_PATHS
from dynsim.core.queries import QUERY_TYPES
from dynsim.service.topics import ROLES

ROOT = Path(__file__).parents[1]
C_FOLDERS = [
    "base",
    "simd",
    "sketch",
    "events",
    "postings",
    "items",
    "table",
    "join",
    "neighbors",
    "watch",
    "recommend",
]
SERVICE_FOLDERS = [
    "topics",
    "settings",
    "state",
    "replica",
    "runtime",
    "roles",
    "client",
    "admin",
    "serving",
    "copying",
]
RELEASED = {
    "dynsim": "Comparison DynsimError InputError Pair Pairs SimilarityIndex StateError",
    "dynsim.core.comparison": "Comparison",
    "dynsim.core.config": "SketchConfig",
    "dynsim.core.events": "ADD CLEAR REMOVE Event EventBatch",
    "dynsim.core.index": "Id SimilarityIndex usable_threads",
    "dynsim.core.live_lists": "Lists Neighbor",
    "dynsim.core.recommendations": "Recommendation Recommendations",
    "dynsim.core.search": "DEFAULT_MAX_PAIRS DEFAULT_RECALL NO_LIMIT Method Ranking Search",
    "dynsim.core.watch": "Watch",
    "dynsim.formats.files": "CheckedTimes EventFile FileOptions",
    "dynsim.core.pairs": "Pair Pairs",
    "dynsim.core.queries": "DEFAULT_MAX_PAIRS DEFAULT_NEIGHBORS DEFAULT_RECALL MAX_COMPARED_USERS "
    "QUERY_TYPES AnyQuery CompareQuery ForgetQuery MeasuredQuery NeighborsQuery PairsQuery Query "
    "SearchQuery UsersQuery make_query parse_query",
    "dynsim.core.table": "Usage",
    "dynsim.formats.answers": "ComparisonMessage DoneMessage PairMessage decode_answer",
    "dynsim.formats.mapping": "FieldMapping",
    "dynsim.kafka.connection": "Connection",
    "dynsim.kafka.errors": "Interrupted",
    "dynsim.service.client": "DEFAULT_TIMEOUT_SECONDS Client connect deadline_check",
    "dynsim.service.settings": "App EventSettings QuerySettings WorkerSettings",
    "dynsim.service.topics": "DEFAULT_SHARDS Topics",
    "dynsim.service.worker": "Worker",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_can_be_imported(module):
    for name in RELEASED[module].split():
        assert pkgutil.resolve_name(f"{module}:{name}") is not None


def test_an_earlier_path_gives_the_module_itself():
    assert len(NEW_PATHS) > 30
    for old, new in NEW_PATHS.items():
        assert importlib.import_module(old) is importlib.import_module(new)
        assert sys.modules[old].__spec__.name == new


def test_the_library_does_not_load_kafka_until_the_client_is_wanted():
    script = "import sys, dynsim; print('confluent_kafka' in sys.modules, dynsim.Client.__name__)"
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"False", b"Client"]


@pytest.mark.parametrize(
    "name", ["pairs", "neighbors", "all-neighbors", "compare", "watch", "recommend"]
)
def test_a_method_has_its_querys_options_as_typed_keywords(name):
    parameters = inspect.signature(getattr(dynsim.Client, name.replace("-", "_"))).parameters
    assert parameters.keys() - {"self"} == set(QUERY_TYPES[name].__struct_fields__) - {"id"}
    assert all(p.annotation is not p.empty for p in parameters.values() if p.name != "self")


def test_the_core_imports_no_other_package_of_ours():
    texts = (path.read_text() for path in (ROOT / "consumer/dynsim/core").rglob("*.py"))
    used = {name for text in texts for name in re.findall(r"^from dynsim\.(\w+)", text, re.M)}
    assert used == {"core", "errors", "_native"}


def service_imports():
    """Each import within the service, as the two modules' paths from there."""
    root = ROOT / "consumer/dynsim/service"
    for path in root.rglob("*.py"):
        lines = re.findall(r"^ *(?:from|import) dynsim\.service\.?(.*)", path.read_text(), re.M)
        for line in lines:
            yield (
                path.relative_to(root).with_suffix("").parts,
                re.findall(r"\w+", line.replace(" import ", " ")),
            )


def test_a_service_folder_imports_only_those_before_it():
    order = [*SERVICE_FOLDERS, "worker"]
    for user, used in service_imports():
        assert order.index(used[0]) <= order.index(user[0]), (user, used)


def test_only_the_worker_imports_a_role_from_outside():
    imports = [(user, used) for user, used in service_imports() if used[0] == "roles"]
    assert {used[1] for _, used in imports} == set(ROLES)
    for user, used in imports:
        assert user in (("worker",), ("roles", used[1], user[-1])), (user, used)


def test_the_tour_has_every_folder_and_names_only_files_that_are_there():
    tour = (ROOT / "docs/architecture.md").read_text().partition("## A tour of the folders")[2]
    for section, root in zip(tour.split("###")[1:], ("consumer/dynsim", "native/src"), strict=True):
        rows = dict(re.findall(r"^\| `([\w/]+)/` \|(.*)", section, re.M))
        found = (ROOT / root).glob("*/**/*")
        sources = (p for p in found if p.suffix in (".py", ".c") and p.parent.name != "schemas")
        assert rows.keys() == {path.parent.relative_to(ROOT / root).as_posix() for path in sources}
        for folder, row in rows.items():
            for name in re.findall(r"`(\w+\.(?:py|c|h))`", row):
                assert (ROOT / root / folder / name).exists(), (folder, name)
    assert list(rows) == C_FOLDERS


def test_a_c_folder_includes_only_those_before_it():
    for path in (ROOT / "native/src").glob("*/*"):
        included = set(re.findall(r'#include "(\w+)/', path.read_text()))
        assert included <= set(C_FOLDERS[: C_FOLDERS.index(path.parent.name) + 1]), path


def test_no_c_files_call_each_other():
    texts = {path.name: path.read_text() for path in (ROOT / "native/src").glob("*/*.c")}
    definition = re.compile(r"^(?!static)[a-z][\w ]* \*?(\w+)\(", re.MULTILINE)
    home = {function: name for name, text in texts.items() for function in definition.findall(text)}
    calls = {
        name: {home[word] for word in re.findall(r"(\w+)\(", text) if word in home} - {name}
        for name, text in texts.items()
    }
    assert "table.c" in calls["table_settle.c"]
    graphlib.TopologicalSorter(calls).prepare()  # it raises for a cycle
