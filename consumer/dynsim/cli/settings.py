"""Where a setting comes from: a flag, else a DYNSIM_* variable, else a TOML file."""

import functools
import os
import pkgutil
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from dynsim.cli.logs import hide
from dynsim.core.input.times import parse_duration
from dynsim.errors import InputError, excerpt, suggestion
from dynsim.formats.decoding import check_nesting
from dynsim.kafka.properties import is_secret

F = TypeVar("F", bound=Callable[..., Any])

_PREFIX = "DYNSIM_"
_PROPERTY_TABLES = {"kafka": "DYNSIM_KAFKA_", "registry": "DYNSIM_REGISTRY_"}
_OTHER_VARIABLES = {"DYNSIM_SIMD", "DYNSIM_CONFIG"}
_FILE_SUFFIX = ".file"


def setting(flag: str, text: str, **attributes: Any) -> Callable[[F], F]:
    variable = _PREFIX + flag.partition("/")[0].removeprefix("--").replace("-", "_").upper()
    attributes.setdefault("show_default", attributes.get("default") is not None)
    return click.option(flag, help=text, envvar=variable, **attributes)


def bundle(
    name: str, build: Callable[..., Any], *options: Callable[[Any], Any]
) -> Callable[[F], F]:
    """Adds options to a command, which gets one argument in their place: what `build` makes."""

    def probe() -> None: ...

    for option in options:
        option(probe)
    names = [parameter.name for parameter in vars(probe)["__click_params__"]]

    def decorate(command: F) -> F:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> Any:
            built = build(**{each: arguments.pop(each) for each in names})
            return command(**arguments, **{name: built})

        decorated: F = functools.reduce(lambda f, option: option(f), reversed(options), wrapper)  # type: ignore[assignment]
        return decorated

    return decorate


class DurationType(click.ParamType):  # type: ignore[type-arg]
    """Gives milliseconds."""

    name = "duration"

    def __init__(self, least: str = "1ms", most: str | None = None) -> None:
        self._least, self._most = least, most

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            milliseconds = parse_duration(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        if milliseconds < parse_duration(self._least):
            self.fail(f"it must be at least {self._least}", param, ctx)
        if self._most and milliseconds > parse_duration(self._most):
            self.fail(f"it must be at most {self._most}", param, ctx)
        return milliseconds


def comma_separated(
    _: click.Context, __: click.Parameter, values: tuple[str, ...]
) -> tuple[str, ...]:
    return tuple(part.strip() for value in values for part in value.split(","))


def name_value_pairs(
    _: click.Context, __: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write it as name=value")  # not echoed, as it may be a secret
    return {name.strip(): value for name, _, value in (pair.partition("=") for pair in pairs)}


def named_function(flag: str, name: str) -> Callable[..., Any]:
    try:
        function: Callable[..., Any] = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{flag} cannot load {excerpt(name)}: {error}; "
            "give MODULE:FUNCTION, with the module installed or on PYTHONPATH"
        ) from None
    if not callable(function):
        raise InputError(f"{flag} takes MODULE:FUNCTION, and {excerpt(name)} is not a function")
    return function


def _all_settings(command: click.Command) -> Iterator[click.Parameter]:
    yield from (parameter for parameter in command.params if parameter.envvar)
    for child in getattr(command, "commands", {}).values():
        yield from _all_settings(child)


def _check_variables(known: set[str]) -> None:
    """Only near misses are errors: Kubernetes, for one, sets variables that start as ours do."""
    names = {_PREFIX + name.upper() for name in known} | _OTHER_VARIABLES
    for variable in os.environ.keys() - names:
        if variable.startswith(_PREFIX) and not variable.startswith(
            tuple(_PROPERTY_TABLES.values())
        ):
            bare = variable.removeprefix(_PREFIX).lower()
            if suggestion(bare, known, cutoff=0.8):
                raise InputError(f"{variable} is not a setting{suggestion(variable, names)}")


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        check_nesting(settings := tomllib.loads(path.read_text("utf-8-sig")))
        return settings
    except RecursionError:
        raise InputError(
            f"cannot read the settings in {path}: they are nested too deeply"
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the settings in {path}: {error}") from None


def _as_text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _load_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    known = {each.name or "": each for each in _all_settings(context.find_root().command)}
    _check_variables(set(known))
    defaults: dict[str, Any] = {}
    for key, value in _read_toml(path).items() if path else ():
        name = key.replace("-", "_")
        if name in _PROPERTY_TABLES and isinstance(value, dict):
            context.meta[name] = dict(_flatten(value))
        elif name not in known or isinstance(value, dict):
            hint = suggestion(name, [*known, *_PROPERTY_TABLES])
            raise InputError(f"{path}: {excerpt(key)} is not a setting{hint}")
        else:
            # As text, so that each value meets the same checks as a flag's.
            values = [_as_text(each) for each in (value if isinstance(value, list) else [value])]
            defaults[name] = values if known[name].multiple else ",".join(values)
    context.default_map = defaults


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _as_text(value)


config_option = click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    envvar="DYNSIM_CONFIG",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
    help="A TOML file of settings, named as the flags are.",
)


def _read_secret(name: str, path: str) -> str:
    try:
        return Path(path).read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"cannot read the file that {name} names: {error.strerror}") from None
    except ValueError:
        raise InputError(f"the file that {name} names is not UTF-8 text") from None


def client_properties(table: str, from_flags: Mapping[str, str]) -> dict[str, str]:
    """Gathers a client's properties from all three sources. `NAME.file` names a secret's file."""
    prefix = _PROPERTY_TABLES[table]
    from_variables = {
        variable.removeprefix(prefix).lower().replace("_", "."): value
        for variable, value in os.environ.items()
        if variable.startswith(prefix)
    }
    properties = {}
    for source in (click.get_current_context().meta.get(table, {}), from_variables, from_flags):
        for given, value in source.items():
            name = given.removesuffix(_FILE_SUFFIX)
            from_file = name != given and (is_secret(name) or name == "sasl.username")
            name, value = (name, _read_secret(given, value)) if from_file else (given, value)
            if is_secret(name):
                hide(value)
            properties[name] = value
    return properties
