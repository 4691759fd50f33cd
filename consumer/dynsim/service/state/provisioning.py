"""Makes an app's missing topics, as durable and as well tuned as the cluster allows."""

import logging
import time
from collections.abc import Iterable, Mapping

from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin, TopicInfo, TopicSpec
from dynsim.kafka.errors import TooFewBrokers, TopicRefused
from dynsim.service.settings import App
from dynsim.service.state.spelling import other_app_hint, refuse_misspelt_topics
from dynsim.service.topics import TopicSettings

log = logging.getLogger(__name__)

_ENOUGH_REPLICAS, _ENOUGH_IN_SYNC = 3, 2
_IN_SYNC, _POLICY = "min.insync.replicas", "cleanup.policy"
_SECONDS_FOR_A_FIRST_WORKER, _SECONDS_IF_MISSPELT = 25, 10


def _refusal(admin: Admin, spec: TopicSpec, replicas: int | None) -> TopicRefused | None:
    try:
        admin.create([spec], replicas, dry_run=True)
    except TopicRefused as refusal:
        return refusal
    return None


def _most_replicas(admin: Admin, spec: TopicSpec) -> int:
    """The controller also counts a broker that is away for now, which a listing would miss."""
    bare = spec._replace(config={})
    counts = range(_ENOUGH_REPLICAS, 1, -1)
    return next((n for n in counts if not isinstance(_refusal(admin, bare, n), TooFewBrokers)), 1)


def _allowed_settings(admin: Admin, spec: TopicSpec, replicas: int | None) -> Mapping[str, str]:
    """Adds one setting at a time, and keeps each that the broker takes."""
    kept = {_POLICY: spec.config[_POLICY]}
    for name, value in spec.config.items():
        if not _refusal(admin, spec._replace(config=kept | {name: value}), replicas):
            kept[name] = value
    return kept


def _create(app: App, admin: Admin, specs: list[TopicSpec]) -> None:
    replicas = app.replication_factor or _most_replicas(admin, specs[0])
    in_sync = {_IN_SYNC: str(_ENOUGH_IN_SYNC if replicas >= _ENOUGH_REPLICAS else 1)}
    specs = [spec._replace(config={**in_sync, **spec.config}) for spec in specs]
    try:
        admin.create(specs, replicas)
    except TopicRefused:
        for spec in specs:
            _create_as_allowed(admin, spec, [replicas, app.replication_factor])
    log.info("created %s", ", ".join(spec.name for spec in specs))


def _create_as_allowed(admin: Admin, spec: TopicSpec, choices: list[int | None]) -> None:
    """A choice of None replicas is the broker's default. Start-up checks what comes of this."""
    for replicas in choices:
        allowed = spec._replace(config=_allowed_settings(admin, spec, replicas))
        if not _refusal(admin, allowed, replicas):
            break
    admin.create([allowed], replicas)
    if refused := [f"{k}={v}" for k, v in spec.config.items() if k not in allowed.config]:
        log.warning(
            "the broker refused %s for %s, so its own default holds", ", ".join(refused), spec.name
        )


def ensure_topics(app: App, admin: Admin, specs: Iterable[TopicSpec]) -> dict[str, TopicInfo]:
    wanted = {spec.name: spec for spec in specs}
    found = admin.topics(wanted)
    missing = [name for name in wanted if name not in found]
    if not missing:
        return found
    if not app.create_near_names:
        refuse_misspelt_topics(app.topics, admin, missing)
    if not app.create_topics:
        raise DynsimError(
            f"these topics are missing: {', '.join(missing)}; create them as docs/operations.md "
            f"lists, or allow it with --create-topics{other_app_hint(app.topics, admin)}"
        )
    _create(app, admin, [wanted[name] for name in missing])
    found = admin.topics(wanted, expected=wanted)
    return {name: found.get(name) or admin.existing_topic(name) for name in wanted}


def find_answers_topic(app: App, admin: Admin, timeout: float) -> TopicInfo:
    """Makes sure that a query can be sent. It makes topics only for an app that is being set up."""
    topics = app.topics
    needed = {topics.queries, topics.pairs}
    own = [name for name in topics.public if name.startswith(f"{topics.app_id}.")]
    found = admin.topics({*needed, *own, topics.manifest})
    being_set_up = topics.manifest not in found and not found.keys().isdisjoint(own)
    if not needed <= found.keys() and not being_set_up and not app.create_near_names:
        refuse_misspelt_topics(topics, admin, needed - found.keys())
        if app.create_topics:
            _wait_for_first_worker(app, admin, needed, timeout)
    if not needed <= found.keys():
        found = ensure_topics(app, admin, (s for s in topics.public_specs() if s.name in needed))
    return found[topics.pairs]


def _wait_for_first_worker(app: App, admin: Admin, needed: set[str], timeout: float) -> None:
    hint = other_app_hint(app.topics, admin)
    seconds = min(timeout, _SECONDS_IF_MISSPELT if hint else _SECONDS_FOR_A_FIRST_WORKER)
    log.warning("waiting %g s for a worker of app %s to start%s", seconds, app.topics.app_id, hint)
    deadline = time.monotonic() + seconds
    while missing := sorted(needed - admin.topics(needed).keys()):
        if time.monotonic() > deadline:
            remedy = hint or "; check --app-id and the topics' names, or start dynsim run"
            raise DynsimError(
                f"nothing was sent, as no worker has made {' or '.join(missing)}{remedy}"
            )
        time.sleep(0.2)


def warn_of_few_copies(admin: Admin, actual: TopicSettings) -> None:
    replicas = admin.cluster().replicas
    few = [name for name in actual if replicas.get(name, _ENOUGH_REPLICAS) < _ENOUGH_REPLICAS]
    lax = [name for name in actual if name not in few and actual[name].get(_IN_SYNC) == "1"]
    if few:
        log.warning(
            "fewer than %d replicas, so losing a broker can stop the app or lose its data: %s. "
            "In production, use three brokers, and add replicas with kafka-reassign-partitions",
            _ENOUGH_REPLICAS,
            ", ".join(few),
        )
    if lax:
        log.warning(
            "%s=1, so losing a broker can lose acknowledged records: %s. Set it to %d",
            _IN_SYNC,
            ", ".join(lax),
            _ENOUGH_IN_SYNC,
        )
