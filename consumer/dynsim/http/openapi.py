"""Describes the routes, from the types of the library's queries and rows."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, Literal

import msgspec

from dynsim.core.recommend.descriptions import Description
from dynsim.formats.answer_rows import kinds_of
from dynsim.http.questions import LIMITS, QUESTIONS, Question
from dynsim.http.settings import MAX_EVENTS, ServerSettings

Schema = dict[str, Any]

_TEXTS = list[str]
_FRESH = "Wait until the answer has every event that Kafka acknowledged before the request."


def _object(kinds: Mapping[str, Any], *optional: str) -> Schema:
    """A kind is a type, or a schema already."""
    fields = {n: k if isinstance(k, dict) else msgspec.json.schema(k) for n, k in kinds.items()}
    return {
        "type": "object",
        "properties": fields,
        "required": [n for n in kinds if n not in optional],
    }


def _content(schema: Schema, description: str) -> Schema:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _operation(name: str, summary: str, answer: Schema, status: str = "200", **more: Any) -> Schema:
    refusal = _content(_object({"error": str}), "A refusal, which names its cause")
    responses = {status: _content(answer, "The answer"), "4XX": refusal, "5XX": refusal}
    return {"operationId": name, "summary": summary, "responses": responses, **more}


def _answer(row: Any) -> Schema:
    rows = {"type": "array", "items": _object(kinds_of(row), "source", "because", "title")}
    kinds = {"rows": rows, "unknown_users": _TEXTS, "unknown_items": _TEXTS}
    return _object(kinds | {"lag_seconds": float, "truncated": bool}, "truncated")


def _option(field: msgspec.structs.FieldInfo, question: Question) -> Schema:
    schema = msgspec.json.schema(field.type)
    choices = [each for each in schema.get("anyOf", [schema]) if each != {"type": "null"}]
    schema = choices[0] if len(choices) == 1 else {"anyOf": choices}
    if field.name in LIMITS:
        schema["maxItems" if schema["type"] == "array" else "maximum"] = LIMITS[field.name]
    default = question.defaults.get(field.name, None if field.required else field.default)
    return schema if default is None else schema | {"default": default}


def _question(question: Question) -> Schema:
    fields = [each for each in msgspec.structs.fields(question.kind) if each.name != "id"]
    options = {each.name: _option(each, question) for each in fields}
    options["fresh"] = {"type": "boolean", "default": False, "description": _FRESH}
    body = _object(options, "fresh", *(each.name for each in fields if not each.required))
    parameters = [
        {
            "name": name,
            "in": "query",
            "required": field in body["required"],
            "schema": options[field],
        }
        for name, field in question.parameters.items()
    ]
    about = question.kind.__doc__ or "", _answer(question.kind.ROW)
    sent = _content(body | {"additionalProperties": False}, "The options")
    return {
        "get": _operation(question.name, *about, parameters=parameters),
        "post": _operation(f"{question.name}-by-body", *about, requestBody=sent),
    }


def document(settings: ServerSettings) -> Schema:
    event = _object(
        {"user": str | int, "item": str | int, "op": Literal["add", "remove", "clear"]},
        "item",
        "op",
    )
    events = _content({"type": "array", "items": event, "maxItems": MAX_EVENTS}, "In order")
    items = [{"name": "item", "in": "query", "schema": msgspec.json.schema(_TEXTS)}]
    facts = _object({"users": int, "keep_items": bool, "allow_writes": bool})
    accepted, status = _object({"accepted": int}), _object({"status": str})
    paths = {f"/v1/{each.name}": _question(each) for each in QUESTIONS} | {
        "/v1/descriptions": {
            "get": _operation(
                "descriptions", "What is known about items.", _answer(Description), parameters=items
            )
        },
        "/v1/info": {"get": _operation("info", "What this server holds and allows.", facts)},
        "/v1/events": {
            "post": _operation(
                "events", "Sends events to the app.", accepted, "202", requestBody=events
            )
        },
        "/healthz": {"get": _operation("health", "Whether it is alive.", status, security=[])},
        "/readyz": {
            "get": _operation(
                "readiness", "Whether it has loaded and caught up.", status, security=[]
            )
        },
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "dynsim", "version": version("dynsim")},
        "paths": paths,
        "components": {"securitySchemes": {"key": {"type": "http", "scheme": "bearer"}}},
        "security": [{"key": []}] * bool(settings.keys),
    }
