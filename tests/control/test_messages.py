"""What managers send each other, and what they make of a message that isn't right."""

import asyncio
import hashlib
import hmac
import itertools
import struct
import time
from contextlib import suppress
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachewright.control.node.cooperation.peers import Peers
from cachewright.control.node.cooperation.wire import decode, encode
from cachewright.control.node.peering.envelope import RefusedError
from cachewright.control.node.peering.listener import FromNginx
from cachewright.control.node.peering.members import Members
from cachewright.control.protocol.orders import Orders, Server
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.messages import ASKED
from cachewright.errors import InputError
from cachewright.routing.pcf import PathComputation
from cachewright.scenario.inputs import read_inputs
from cachewright.settings.model import Settings


def members(name, names="abc", key="shared", topic="manager", silence=60):
    servers = tuple(Server(name=each, site=each, address="127.0.0.1:9") for each in names)
    own = Members(topic)
    own.follow(Orders.model_construct(name=name, servers=servers, message_key=key, peer_secret=""), names, silence)
    own.transport.post = Mock(return_value=204)
    return own


def sealed(sender, recipient):
    assert sender.send(recipient, b"news\nand more")
    return sender.transport.post.call_args.args[1]


def test_only_a_message_for_this_cache_is_taken_and_only_once():
    body = sealed(members("a"), "b")
    recipient = members("b")
    others = [members("c"), members("b", key="other"), members("b", topic="planner")]
    envelope = recipient.receive(body)
    assert (envelope.sender, envelope.payload) == ("a", b"news\nand more")
    for who, what in [
        (recipient, body),
        (members("b"), body + b"!"),
        (members("b"), b""),
        *((each, body) for each in others),
    ]:
        with pytest.raises(RefusedError):
            who.receive(what)


@pytest.mark.parametrize("ahead", [-700, 10, 300, 700])
def test_a_message_by_a_wrong_clock_is_refused(monkeypatch, ahead):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", Mock(return_value=time.time() + ahead))
        body = sealed(members("a"), "b")
    with pytest.raises(RefusedError, match="clocks"):
        members("b").receive(body)


@pytest.mark.parametrize("ahead", [3, 300])
def test_a_message_from_the_future_keeps_no_later_one_out_and_isnt_taken_twice(monkeypatch, ahead):
    recipient = members("b")
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", Mock(return_value=time.time() + ahead))
        early = sealed(members("a"), "b")
    with suppress(RefusedError):
        recipient.receive(early)
    assert recipient.receive(sealed(members("a"), "b")).sender == "a"
    with pytest.raises(RefusedError):
        recipient.receive(early)


def test_servers_with_other_lists_understand_each_other_and_pass_strangers_over():
    sender = members("a", "xcba")
    assert members("b", "abd").receive(sealed(sender, "b")).sender == "a"
    assert members("b", "bc").receive(sealed(sender, "b")) is None
    assert not sender.send("d", b"news")


def test_a_member_lives_while_messages_pass_both_ways():
    a, b = members("a", silence=0.2), members("b")
    member = a.by_name["b"]
    assert member.is_live
    time.sleep(0.25)
    a.receive(sealed(b, "a"))
    assert not member.is_live
    sealed(a, "b")
    assert member.is_live


def test_a_message_of_protocol_2_is_refused():
    """It was signed with a key of its team's, and had numbers for its sender and its recipient."""
    key = hashlib.sha256(b"shared manager (('a', 'b', 'c'), ())").digest()
    signed = struct.pack("<IId", 0, 1, time.time()) + b"news"
    with pytest.raises(RefusedError, match="signature"):
        members("b").receive(hmac.digest(key, signed, "sha256") + signed)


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


def news():
    manager = Manager("b", Region("ab", [[0, 1], [1, 0]], [3, 3]), {"films": 10, "full": 0})
    manager.count([File(2**62, 5, "films"), File(7, 5, "films")], 1.0)
    manager.admit(File(7, 5, "films"), 1, 1.0)
    return manager.compose(60.0)


def test_a_message_comes_through_whole():
    sent = news()
    received, wants_snapshot = decode("b", encode(sent, wants_snapshot=True))
    assert (wants_snapshot, len(sent.counts), len(sent.gained)) == (True, 2, 1)
    assert received.prices == {"films": 0, "full": np.inf}
    assert all(np.array_equal(one, other) for one, other in zip(sent, received, strict=True))


@given(st.integers(0, 250), st.binary(max_size=80))
def test_other_bytes_are_refused_or_read_whole(kept, rest):
    payload = encode(news())[:kept] + rest
    try:
        message, _ = decode("b", payload)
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
    names = list("012345")
    region = Region(names, *function.distances(np.arange(6)))
    for holders in itertools.combinations(range(6), 2):
        file, messages = File(1, 1, ""), []
        for node in holders:
            (holder := Manager(names[node], region, {"": 1})).adopt(file, 1, 0)
            messages.append(holder.compose(60))
        for site in set(range(6)) - set(holders):
            (manager := Manager(names[site], region, {"": 1})).hear(messages, 60)
            nearest = next((names[node] for node in function.nearest_first(site) if node in holders), None)
            assert manager.route(file, 61).holder == nearest


def test_long_messages_dont_wait_for_the_sync(monkeypatch):
    manager = Manager("a", Region("ab", [[0, 1], [1, 0]], [3, 3]), {"films": 10})
    peers = Peers(manager, lambda: 60.0)
    peers._outboxes = {"b": Mock()}
    monkeypatch.setattr(peers.members, "receive", lambda body: Mock(sender="b", payload=body))
    for number, counts, holder in ((1, 10, None), (2, 300_000, "b")):
        peers.receive(encode(news()._replace(number=number, counts=np.ones(counts, ASKED))))
        assert manager.route(File(7, 5, "films"), 61).holder == holder
