"""What managers send each other, and what they make of a message that isn't right."""

import asyncio
import itertools
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachewright.control.node.cooperation.wire import decode, encode
from cachewright.control.node.peering.channel import Channel, FromNginx, RefusedError
from cachewright.control.protocol.orders import Orders, Server
from cachewright.cooperation.manager import Manager
from cachewright.cooperation.messages import File
from cachewright.errors import InputError
from cachewright.routing.pcf import PathComputation
from cachewright.scenario.inputs import read_inputs
from cachewright.settings.model import Settings


def channel(server, key="shared", topic="manager", context=""):
    servers = tuple(Server(name=name, site=name, address="127.0.0.1:9") for name in "abc")
    return Channel(
        Orders.model_construct(name="abc"[server], servers=servers, message_key=key, peer_tls=None), topic, context
    )


def test_only_a_message_for_this_cache_is_taken_and_only_once():
    body = channel(0).seal(1, b"news")
    recipient = channel(1)
    others = [channel(2), channel(1, key="other"), channel(1, topic="planner"), channel(1, context="other team")]
    assert recipient.open(body) == (0, b"news")
    for who, what in [
        (recipient, body),
        (channel(1), body + b"!"),
        (channel(1), b""),
        *((each, body) for each in others),
    ]:
        with pytest.raises(RefusedError):
            who.open(what)


@given(st.sets(st.integers(1, 60), max_size=4))
def test_lines_and_a_message_on_one_connection_are_told_apart_however_they_arrive(cuts):
    lines, body = [b"hits\t2\ttv.example/message", b"stored\tkey"], b"\nmessage\t1\n\x00\n"
    sent = b"\n".join([*lines, b"message\t%d" % len(body), body])
    heard, messages, transport = [], [], Mock(asyncio.Transport)
    connection = FromNginx(lambda lines: heard.extend(lines) or b"", messages.append)
    connection.connection_made(transport)
    for start, end in itertools.pairwise([0, *sorted(cuts), len(sent)]):
        connection.data_received(sent[start:end])
    assert (heard, messages) == (lines, [body])
    assert b"".join(call.args[0] for call in transport.write.call_args_list) == b"taken\n"


def test_a_message_comes_through_whole():
    manager = Manager(1, [[0, 1], [1, 0]], [3, 3], 10)
    manager.count([File(2**62, 5), File(7, 5)], 1.0)
    manager.admit(File(7, 5), 1, 1.0)
    sent = manager.compose(60.0)
    received, wants_snapshot = decode(1, encode(sent, wants_snapshot=True))
    assert (wants_snapshot, len(sent.counts), len(sent.gained)) == (True, 2, 1)
    assert all(np.array_equal(one, other) for one, other in zip(sent, received, strict=True))


@given(st.binary(max_size=80).filter(any))
def test_other_bytes_are_refused_or_hold_nothing(payload):
    try:
        message, _ = decode(0, payload)
    except InputError:
        return
    assert len(encode(message)) == len(payload)


def test_a_manager_matches_a_miss_as_the_path_computation_function_does():
    links = {"source": list("aabcde"), "target": list("bcddef"), "cost": [1, 2.5, 3, 1.25, 2.125, 9]}
    demand = {"site": ["a"], "item": ["x"], "requests": [1]}
    settings = Settings.read(
        {"topology": links, "link_cost": "cost", "origin": "d", "origin_cost": 2, "demand": demand}
    )
    function = PathComputation(read_inputs(settings).problem.network)
    between, to_origin = function.distances(np.arange(6))
    for holders in itertools.combinations(range(6), 2):
        file, messages = File(1, 1), []
        for node in holders:
            function.subscribe(node, "cdn", str(holders))
            (holder := Manager(node, between, to_origin, 1)).adopt(file, 1, 0)
            messages.append(holder.compose(60))
        for site in set(range(6)) - set(holders):
            (manager := Manager(site, between, to_origin, 1)).hear(messages, 60)
            assert manager.route(file, 61).holder == function.publish(site, "cdn", str(holders)).server
