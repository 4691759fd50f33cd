import json
from importlib.resources import files

from jsonschema import Draft202012Validator


def validator(name):
    return Draft202012Validator(
        json.loads((files("dynsim.schemas") / f"{name}.schema.json").read_text())
    )
