"""An origin whose files each have their own habits with ranges, validators and pace, and viewers that check them."""

import http.client
import itertools
import re
import socket
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.utils import formatdate
from typing import NamedTuple

from live_system import HOST, FaultyOrigin

MIB = 1 << 20
AN_HOUR = {"Cache-Control": "max-age=3600"}
EARLY_HINTS = b"HTTP/1.1 103 Early Hints\r\nLink: </style.css>; rel=preload\r\n\r\n"
RANGE_HABITS = [
    *("right", "ignored", "whole-as-206", "whole-under-the-range", "chunked-whole-under-the-range", "chunked"),
    *("no-length", "capped", "strict", "refused", "no-content-range", "range-as-200"),
]
VALIDATOR_HABITS = ["strong", "date", "weak", "none", "farm", "farm-of-dates", "each-time", "constant"]
_LONG_AGO = 1_700_000_000
_paths = itertools.count()


@dataclass
class Untidy:
    body: bytes
    ranges: str = "right"
    validator: str = "strong"
    headers: object = field(default_factory=lambda: AN_HOUR)  # Or a function of the request's.
    edition: int = 0
    interim: bytes = b""
    delay: float = 0
    seconds: float = 0  # That all of the body takes.
    pieces: int = 64
    is_chunked: bool = False
    cut_after: int = -1  # So many more bodies are whole, and then one ends halfway.
    refuses_head: bool = False
    asked: list = field(default_factory=list)
    sent: int = 0  # Bytes of bodies.

    def replace(self, body):
        self.body, self.edition = body, self.edition + 1

    def validators(self):
        server = len(self.asked) % 2
        modified = _LONG_AGO + 100 * self.edition + server * (self.validator == "farm-of-dates")
        etag = {
            "strong": f'"{self.edition}"',
            "weak": 'W/"all the same"',
            "farm": f'"{self.edition}-{server}"',
            "each-time": f'"{len(self.asked)}"',
            "constant": '"all the same"',
        }.get(self.validator)
        has_date = self.validator in ("date", "farm", "farm-of-dates", "constant")
        return ({"ETag": etag} if etag else {}) | (
            {"Last-Modified": formatdate(modified, usegmt=True)} if has_date else {}
        )


class UntidyOrigin(FaultyOrigin):
    def send(self, file):
        if not isinstance(file, Untidy):
            return super().send(file)
        file.asked.append((self.command, self.headers))
        body, validators = file.body, file.validators()
        headers = validators | (file.headers(self.headers) if callable(file.headers) else file.headers)
        self.wfile.write(file.interim)
        time.sleep(file.delay)
        if self.command == "HEAD" and file.refuses_head:
            return self.answer(403, {}, b"")
        conditions = {"ETag": self.headers["If-None-Match"], "Last-Modified": self.headers["If-Modified-Since"]}
        if validators and all(conditions[name] == value for name, value in validators.items()):
            return self.answer(304, headers, b"")
        wanted = wanted_bytes(self.headers["Range"], len(body))
        if wanted is None or file.ranges == "ignored" or self.headers["If-Range"] not in (None, *validators.values()):
            return self.stream(file, 200, headers, body, file.is_chunked)
        return self.send_range(file, headers, body, wanted)

    def send_range(self, file, headers, body, wanted):
        habit, asked_last = file.ranges, self.headers["Range"].rpartition("-")[2]
        overshoots = asked_last and int(asked_last) >= len(body) and "=-" not in self.headers["Range"]
        if not wanted or (habit == "strict" and overshoots):
            return self.answer(416, {"Content-Range": f"bytes */{len(body)}"}, b"")
        if habit == "refused":
            return self.answer(501, {}, b"")
        wanted = {"capped": wanted[:300_000], "whole-as-206": range(len(body))}.get(habit, wanted)
        described = {"Content-Range": f"bytes {wanted[0]}-{wanted[-1]}/{'*' if habit == 'no-length' else len(body)}"}
        part = body if habit.endswith("under-the-range") else body[wanted.start : wanted.stop]
        headers = headers if habit == "no-content-range" else headers | described
        return self.stream(file, 200 if habit == "range-as-200" else 206, headers, part, "chunked" in habit)

    def stream(self, file, status, headers, body, is_chunked):
        framing = {"Transfer-Encoding": "chunked"} if is_chunked else {"Content-Length": len(body)}
        lines = (f"{name}: {value}\r\n" for name, value in (headers | framing).items())
        self.wfile.write(f"HTTP/1.1 {status} \r\n{''.join(lines)}\r\n".encode())
        if self.command == "HEAD":
            return
        is_cut, step = file.cut_after == 0, -(-len(file.body) // file.pieces) or 1
        file.cut_after -= 1
        view = memoryview(body)[: len(body) // 2 if is_cut else None]
        for start in range(0, len(view), step):
            piece = view[start : start + step]
            self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked else piece)
            file.sent += len(piece)
            time.sleep(file.seconds * len(piece) / len(file.body))
        self.wfile.write(b"0\r\n\r\n" * (is_chunked and not is_cut))
        self.close_connection = is_cut


def wanted_bytes(header, length):
    """As a range, which is empty if it can't be satisfied; or None for a request that is for everything."""
    if not (asked := re.fullmatch(r"bytes=(\d*)-(\d*)", header or "")):
        return None
    if not asked[1]:
        return range(max(length - int(asked[2]), 0), length)
    return range(int(asked[1]), min(int(asked[2] or length) + 1, length))


def publish(system, body, **habits):
    """Return a new path, and its file."""
    path = f"/untidy/{next(_paths)}.mp4"
    file = system.origin.files[path] = Untidy(body, **habits)
    return path, file


class Seen(NamedTuple):
    status: int | None
    headers: object
    body: bytes
    is_whole: bool
    arrivals: list  # The seconds until each piece of the body came, with the bytes so far.

    def is_right(self, *editions):
        """Whether, as far as it came, it is the part that it says it is of one of these."""
        if self.status == 200:
            return any(each == self.body if self.is_whole else each.startswith(self.body) for each in editions)
        first, last, length = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", self.headers["Content-Range"]).groups()
        parts = [each[int(first) : int(last) + 1] for each in editions if length in ("*", str(len(each)))]
        return any(part == self.body if self.is_whole else part.startswith(self.body) for part in parts)


def watch(system, name, path, headers=(), method="GET"):
    """Ask as a viewer, who may be cut off."""
    began, response, body, arrivals, is_whole = time.monotonic(), None, bytearray(), [], False
    with closing(http.client.HTTPConnection("127.0.0.1", system.ports[name][0], timeout=30)) as connection:
        connection.request(method, path, headers={"Host": HOST, **dict(headers)})
        with suppress(http.client.HTTPException, ConnectionError):
            response = connection.getresponse()
            while piece := response.read1(MIB):
                body += piece
                arrivals.append((time.monotonic() - began, len(body)))
            is_whole = not response.length
    return Seen(response and response.status, response and response.headers, bytes(body), is_whole, arrivals)


def send_raw(system, name, request, source="127.0.0.1"):
    """Return the response to a request that http.client wouldn't send."""
    with socket.create_connection(("127.0.0.1", system.ports[name][0]), 10, (source, 0)) as connection:
        connection.sendall(request.encode())
        response = http.client.HTTPResponse(connection)
        response.begin()
        response.body = response.read()
        return response
