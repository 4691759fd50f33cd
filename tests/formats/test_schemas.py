from importlib.resources import files

import pytest
import yaml

from dynsim import Comparison
from dynsim.core.queries import QUERY_TYPES, parse_query
from dynsim.errors import InputError
from dynsim.formats.answers import ComparisonMessage
from tests.support.schemas import validator

NAMES = ["event", "query", "pair", "comparison", "done", "dead-letter-headers"]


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


def test_a_comparison_message_has_a_comparisons_fields_in_order():
    assert ComparisonMessage.__struct_fields__ == ("query_id", *Comparison._fields)
