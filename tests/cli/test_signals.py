"""SIGTERM and Ctrl-C end a command, wherever they find it."""

import signal
import subprocess
import sys

import pytest

# A command that gets the signal while LLVM calls back into Python, and would then run on.
COMPILING = """
import signal, time
import numba
from numba.core.codegen import JITCodeLibrary
from cachewright.cli import main

usual = JITCodeLibrary._object_getbuffer_hook
unsent = [{number}]

def hook(module):
    if unsent:
        signal.raise_signal(unsent.pop())
    return usual(module)

def command(words):
    try:
        numba.njit(lambda: 1)()
        time.sleep(600)
    finally:
        print("unwound", unsent)

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
JITCodeLibrary._object_getbuffer_hook = staticmethod(hook)
main._dispatch = command
main.run()
"""
SWALLOWING = """
import signal, time
from cachewright.cli import main, signals

def command(words):
    try:
        signal.raise_signal(signal.SIGTERM)
    except BaseException:
        time.sleep(600)

signals._LONGEST_EXIT = 1
main._dispatch = command
main.run()
"""


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=50, check=False)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_in_a_callback_of_the_compiler(number):
    ended = run(COMPILING.format(number=int(number)))
    assert (ended.returncode, ended.stdout, "Traceback" in ended.stderr) == (1, "unwound []\n", False)


def test_a_library_that_swallows_the_exception():
    assert run(SWALLOWING).returncode == -signal.SIGALRM
