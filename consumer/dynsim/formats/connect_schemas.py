"""Reads the wrapper that Kafka Connect's JSON converter puts on a record by default."""

import contextlib
import datetime
from typing import Any

from dynsim.formats.values import Typed, scaled_integer

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_DATES = ("io.debezium.time.Date", "org.apache.kafka.connect.data.Date")
_FIRST_DAY = datetime.date(1970, 1, 1)


def date_of(days: int) -> datetime.date:
    return _FIRST_DAY + datetime.timedelta(days)


def _decoded(value: Any, schema: Any) -> Any:
    """JSON has no decimals or dates, so only the schema tells them from text and numbers."""
    with contextlib.suppress(ValueError, TypeError, LookupError, ArithmeticError, AttributeError):
        if type(value) is dict:
            fields = (f for f in schema["fields"] if "name" in f and f["field"] != "source")
            return value | {
                f["field"]: _decoded(value[f["field"]], f) for f in fields if f["field"] in value
            }
        if schema["name"] == _DECIMAL and type(value) is str:
            return scaled_integer(value, int(schema["parameters"]["scale"]))
        if schema["name"] in _DATES:
            return date_of(value)
    return value


def without_schema(value: Any) -> Any:
    if not (
        isinstance(value, dict) and len(value) == 2 and "schema" in value and "payload" in value
    ):
        return value
    payload = _decoded(value["payload"], value["schema"])
    return Typed(payload) if type(payload) is dict and value["schema"] else payload
