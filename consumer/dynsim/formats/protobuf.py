"""Decodes Protobuf with a schema that is known only when the message comes."""

import base64
import binascii
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

# Importing it puts the files that a registry never serves, such as google/protobuf/timestamp.proto,
# in the default pool.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from dynsim.core.input.ids import SingleFloat
from dynsim.errors import InputError
from dynsim.formats.values import Typed, UnsetFalse, UnsetZero, scaled_integer

_SOURCE = "dynsim-source.proto"
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']((?:google|confluent)/[^"']+)["']""")
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_META_OPTION = re.compile(r"\(\s*\.?(confluent\.\w+_meta)\s*\)")
_META_FILE = "confluent/meta.proto"
_SECONDS_TO_COMPILE = 60


class Schema:
    """`sources` maps file names to .proto text, or to a descriptor in base 64.

    Each file comes after those that it imports, and the last is the messages' own.
    """

    def __init__(self, sources: Mapping[str, str]) -> None:
        self._files: dict[str, Any] = {}
        self._pool = descriptor_pool.DescriptorPool()
        for name, source in sources.items():
            described = _from_base_64(source)
            self._root = described or self._compile(_as_protoc_wants(source))
            self._is_text = described is None
            self._root.name = name
            self._add(self._root)

    def decode(self, indexes: Sequence[int], body: bytes) -> Typed:
        """`indexes` lead to the message's type, among the file's and then among nested ones."""
        names, kinds = [self._root.package], self._root.message_type
        for index in indexes:
            # The text has no type for a map<>, where protoc adds one. No message is of that type.
            if self._is_text or (0 <= index < len(kinds) and kinds[index].options.map_entry):
                kinds = [each for each in kinds if not each.options.map_entry]
            if not 0 <= index < len(kinds):
                raise InputError("its schema has no such message type")
            names, kinds = [*names, kinds[index].name], kinds[index].nested_type
        kind = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        return Typed(_fields_of(message_factory.GetMessageClass(kind).FromString(body)))

    def _add(self, file: Any) -> None:
        for name in file.dependency:
            self._add_built_in(name)
        self._pool.Add(file)
        self._files[file.name] = file

    def _add_built_in(self, name: str) -> None:
        if name not in self._files:
            file = descriptor_pb2.FileDescriptorProto.FromString(_built_in(name).serialized_pb)
            file.name = name
            self._add(file)

    def _compile(self, text: str) -> Any:
        """Imports come as descriptors, so that no name from a registry becomes a path."""
        for name in _IMPORT.findall(text):
            self._add_built_in(name)
        known = descriptor_pb2.FileDescriptorSet(file=self._files.values())
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _SOURCE).write_text(text, "utf-8")
            Path(folder, "known").write_bytes(known.SerializeToString())
            options = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=made", _SOURCE]
            done = subprocess.run(
                [sys.executable, "-m", "grpc_tools.protoc", *options],
                cwd=folder,
                capture_output=True,
                timeout=_SECONDS_TO_COMPILE,
            )
            if done.returncode:
                raise InputError(done.stderr.decode(errors="replace").strip()[-300:])
            made = Path(folder, "made").read_bytes()
        return descriptor_pb2.FileDescriptorSet.FromString(made).file[0]


def _built_in(name: str) -> Any:
    try:
        return descriptor_pool.Default().FindFileByName(name)
    except KeyError:  # before 2.16, Confluent's Python client put its decimal in another folder
        former = name.replace("confluent/type/", "confluent/types/")
        return descriptor_pool.Default().FindFileByName(former)


def _as_protoc_wants(text: str) -> str:
    """Confluent's registry spells out a map's entry type, and knows its own options unimported."""
    text, options = _META_OPTION.subn(r"(.\1)", _MAP_ENTRY.sub("", text))
    lacks_import = options and _META_FILE not in _IMPORT.findall(text)
    return f'{text}\nimport "{_META_FILE}";' if lacks_import else text


def _from_base_64(source: str) -> Any:
    try:
        return descriptor_pb2.FileDescriptorProto.FromString(
            base64.b64decode(source, validate=True)
        )
    except (binascii.Error, ValueError, DecodeError):
        return None


def _fields_of(message: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence:
            fields[field.name] = _plain(field, value) if message.HasField(field.name) else None
        elif isinstance(value, int | float) and not value and not field.enum_type:
            fields[field.name] = UnsetFalse() if value is False else UnsetZero()
        elif isinstance(value, str | bytes | int | float):
            fields[field.name] = None if value in ("", b"") else _plain(field, value)
        else:
            fields[field.name] = []  # no id, op or time is read from a repeated field or a map
    return fields


def _plain(field: Any, value: Any) -> Any:
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else f"number {value}"
    if field.type == field.TYPE_FLOAT:
        return SingleFloat(value)
    if not field.message_type:
        return value
    name = field.message_type.full_name
    if name == "google.protobuf.Timestamp":
        return value.seconds + value.nanos / 1e9
    if name == "confluent.type.Decimal":
        return scaled_integer(value.value, value.scale)
    if field.message_type.file.name == "google/protobuf/wrappers.proto":
        return _plain(field.message_type.fields[0], value.value)
    return _fields_of(value)
