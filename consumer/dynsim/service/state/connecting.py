"""The first contact with an app's cluster, and a limit on the wait for anything there."""

import time
from collections.abc import Callable

from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.kafka.errors import Interrupted
from dynsim.service.settings import App
from dynsim.service.state.manifest import Manifest, ManifestTopic
from dynsim.service.state.spelling import other_app_hint

TIMEOUT_SECONDS = 60
_SECONDS_TO_CONNECT = 8


def connect(app: App, retry_seconds: float = 30) -> Admin:
    admin = Admin(app.connection, retry_seconds)
    admin.wait_for_broker(_SECONDS_TO_CONNECT)
    return admin


def deadline_check(
    seconds: float, awaited: str, also: Callable[[], None] = lambda: None
) -> Callable[[], None]:
    deadline = time.monotonic() + seconds

    def check() -> None:
        also()
        if time.monotonic() > deadline:
            raise Interrupted(f"gave up on {awaited} after {seconds:g} s")

    return check


def started(app: App, admin: Admin, manifest: Manifest | None) -> Manifest:
    if manifest is None or manifest.sketch is None:
        hint = other_app_hint(app.topics, admin) or "; check --app-id, or start dynsim run"
        raise DynsimError(f"the app {app.topics.app_id} has no state yet{hint}")
    return manifest


def existing_manifest(app: App, admin: Admin) -> Manifest:
    check = deadline_check(TIMEOUT_SECONDS, app.topics.manifest)
    return started(app, admin, ManifestTopic(app, admin, check).manifest())
