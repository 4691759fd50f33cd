"""Tells a misspelt app id or topic from a new one, by the names that the cluster already has."""

import contextlib
import difflib
import re
from collections.abc import Iterable

from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.service.topics import Topics

_MOST_EDITS = 2
_MANIFEST = ".manifest"


def _edits(a: str, b: str) -> int:
    changes = difflib.SequenceMatcher(None, a.lower(), b.lower(), autojunk=False).get_opcodes()
    return sum(max(i2 - i1, j2 - j1) for kind, i1, i2, j1, j2 in changes if kind != "equal")


def near_name(name: str, known: Iterable[str]) -> str | None:
    """A known name that is a slip away. Names that differ only in a number are meant to."""
    limit, unnumbered = min(_MOST_EDITS, len(name) // 2), re.sub(r"\d", "", name)
    candidates = [
        (_edits(name, other), other)
        for other in known
        if abs(len(other) - len(name)) <= limit and re.sub(r"\d", "", other) != unnumbered
    ]
    return min((each for each in candidates if each[0] <= limit), default=(0, None))[1]


def other_apps(topics: Topics, admin: Admin) -> list[str]:
    names = admin.cluster().replicas
    apps = {name.removesuffix(_MANIFEST) for name in names if name.endswith(_MANIFEST)}
    return sorted(apps - {topics.app_id, ""})


def other_app_hint(topics: Topics, admin: Admin, *, only_running: bool = False) -> str:
    """A clause that offers the app which was probably meant, or nothing."""
    others = other_apps(topics, admin)
    near = near_name(topics.app_id, others) or next(
        iter(difflib.get_close_matches(topics.app_id, others, n=1, cutoff=0.8)), None
    )
    if near and only_running:
        with contextlib.suppress(DynsimError):  # we may not be allowed to see its group
            if not admin.members(Topics.of(near).group("coordinator")):
                return ""
    return f"; did you mean --app-id {near}?" if near else ""


def refuse_misspelt_topics(topics: Topics, admin: Admin, missing: Iterable[str]) -> None:
    """Looks at the names that a user gave. The others follow from the app id."""
    default = Topics.of(topics.app_id)
    if given := sorted(set(missing) - {*default.public, *default.internal, default.neighbors}):
        others = admin.cluster().replicas.keys() - {*topics.public, *topics.internal}
        for name in given:
            if near := near_name(name, others):
                raise DynsimError(
                    f"there is no topic {name}; did you mean {near}? "
                    "To make the new one, pass --create-topics"
                )
