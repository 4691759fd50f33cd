"""A broker that lacks something stops a worker, which names the cause."""

import math

import pytest
from confluent_kafka import KafkaError

from dynsim.kafka.errors import Interrupted, translate

INIT_PRODUCER_ID = (22).to_bytes(2)


@pytest.mark.parametrize("name", [name for name in dir(KafkaError) if "UNSUPPORTED" in name])
def test_what_is_unsupported_does_not_pass(name):
    error = translate(KafkaError(getattr(KafkaError, name)), "write")
    assert not isinstance(error, Interrupted)
    assert "what a broker must support" in str(error)


@pytest.mark.parametrize("code", ["UNSUPPORTED_COMPRESSION_TYPE", "UNSUPPORTED_FOR_MESSAGE_FORMAT"])
@pytest.mark.slow
def test_a_broker_that_refuses_the_codec(app, proxy, code):
    topic = app.topic("updates").encode()

    def refuse(reply):
        """After the topic's name come the count of partitions, the number of one, and its error."""
        at = reply.index(topic) + len(topic) + 5
        return reply[:at] + getattr(KafkaError, code).to_bytes(2) + reply[at + 2 :]

    def is_an_update(request):
        return topic in request and b".manifest" not in request

    proxy.spoil("edit", "Produce", only=is_an_update, lasting=math.inf, edit=refuse)
    app.send([("ada", 1, 1)])
    refusal = app.start("--bootstrap-servers", proxy.address).refusal()
    assert code in refusal
    assert "compression.type=none" in refusal


def test_a_broker_without_transactions(app, proxy):
    def hide(reply):
        return reply.replace(b"\0" + INIT_PRODUCER_ID + b"\0\0", b"\0\x7f\x7f\0\0")

    app.start().ready().stop()
    proxy.spoil("edit", "ApiVersions", lasting=math.inf, edit=hide)
    refusal = app.start("--bootstrap-servers", proxy.address).refusal()
    assert "could not start transactions" in refusal
    assert "what a broker must support" in refusal
