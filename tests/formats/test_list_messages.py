import json

import pytest

from dynsim import InputError, Neighbor
from dynsim.formats.answers import encoder
from dynsim.formats.list_messages import MAX_LIST_BYTES, decode_list, encode_list
from tests.support.schemas import validator


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize("neighbors", [[], [Neighbor('b"\x1b', 0.1 + 0.2, False)]])
def test_a_list_comes_back(encoding, neighbors):
    assert decode_list(encode_list("ada", neighbors, encoder(encoding))) == neighbors


@pytest.mark.parametrize(
    ("count", "name", "is_cut"), [(1000, "b", False), (1001, "b", True), (400, "\x01" * 1024, True)]
)
def test_a_list_that_does_not_fit_keeps_its_best_and_says_so(count, name, is_cut):
    neighbors = [Neighbor(name, 1 / rank, True) for rank in range(1, count + 1)]
    value = encode_list("ada", neighbors, encoder("json"))
    validator("neighbors").validate(message := json.loads(value))
    assert message.get("truncated", False) == is_cut
    assert len(value) <= MAX_LIST_BYTES
    assert decode_list(value) == neighbors[: max(len(message["neighbors"]), 100)]


def test_another_message_is_refused():
    with pytest.raises(InputError, match="not one of dynsim's lists"):
        decode_list(b'{"user": "ada"}')
