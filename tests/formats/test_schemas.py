import collections
from importlib.resources import files

import msgspec
import pytest
import yaml

from dynsim import Comparison
from dynsim.core.queries import QUERY_TYPES, parse_query
from dynsim.errors import InputError
from dynsim.formats.answers import ROW_MESSAGES, messages_of, rows_of
from tests.support.schemas import validator

NAMES = ["event", "query", "pair", "comparison", "done", "neighbors", "dead-letter-headers"]
NAMES += ["recommendation", "item", "description"]


@pytest.mark.parametrize("name", NAMES)
def test_a_schema_takes_its_examples_and_not_everything(name):
    schema = validator(name)
    schema.check_schema(schema.schema)
    for example in schema.schema["examples"]:
        schema.validate(example)
    assert not schema.is_valid({})


def test_the_query_schema_agrees_with_the_service():
    schema = validator("query")
    fields = {name for kind in QUERY_TYPES.values() for name in kind.__struct_fields__}
    for example in schema.schema["examples"]:
        for field in fields - {"rows", "bands", "verify"}:  # these also depend on the threshold
            for value in (1, 2, -1, 0.5, "dice", ["a", "b"]):
                query = example | {field: value}
                try:
                    accepted = bool(parse_query(query))
                except InputError:
                    accepted = False
                assert schema.is_valid(query) == accepted, query


def references(node):
    if isinstance(node, dict):
        for key, value in node.items():
            yield from [value] if key == "$ref" else references(value)


def test_the_asyncapi_document_refers_to_every_schema():
    document = yaml.safe_load((files("dynsim.schemas") / "asyncapi.yaml").read_text())
    channels = {f"#/channels/{name}" for name in document["channels"]}
    assert set(references(document)) == {f"./{name}.schema.json" for name in NAMES} | channels


def declared_fields(schema, node):
    """The properties of a node, and of those that it refers to."""
    inherited = schema["$defs"][node["$ref"].split("/")[-1]] if "$ref" in node else None
    return node.get("properties", {}) | (declared_fields(schema, inherited) if inherited else {})


def test_the_query_schema_has_each_query_with_its_fields_and_defaults():
    schema = validator("query").schema
    branches = {branch["properties"]["type"]["const"]: branch for branch in schema["oneOf"]}
    assert branches.keys() == QUERY_TYPES.keys()
    for name, branch in branches.items():
        declared = schema["properties"] | declared_fields(schema, branch)
        fields = msgspec.structs.fields(QUERY_TYPES[name])
        assert declared.keys() == {"type", *(field.name for field in fields)}
        assert set(branch["required"]) == {field.name for field in fields if field.required}
        for field in (field for field in fields if not field.required):
            assert declared[field.name].get("default") == field.default, field.name


@pytest.mark.parametrize("row", dict.fromkeys(k.ROW for k in QUERY_TYPES.values() if k.ROW))
def test_a_row_its_message_and_its_schema_have_the_same_fields(row):
    message = ROW_MESSAGES[row]
    schema = validator(message.__struct_config__.tag).schema
    assert {"query_id", message.KEY, *row._fields} == set(message.__struct_fields__)
    assert {"type", *message.__struct_fields__} == schema["properties"].keys()


def test_rows_and_messages_are_matched_by_name(monkeypatch):
    backwards = collections.namedtuple("Backwards", Comparison._fields[::-1])
    monkeypatch.setitem(ROW_MESSAGES, backwards, ROW_MESSAGES[Comparison])
    row = backwards(*backwards._fields)
    (message,) = messages_of("query_id", backwards, [row])
    assert all(name == value for name, value in msgspec.structs.asdict(message).items())
    assert rows_of(backwards, [message]) == [row]
