"""The entry point. It loads only the command that was asked for, so that help comes at once."""

import gc
import os
import sys
import time
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from cachewright.cli.console import say
from cachewright.cli.signals import exit_on_signals
from cachewright.errors import CachewrightError, InputError, quote, suggest
from cachewright.version import VERSION

# Name → what it does. Each has a module here with `arguments(parser)` and `run(arguments)`.
COMMANDS = {
    "demo": "Run the main job on a real network with synthetic traffic",
    "ingest": "Turn logs into one trace",
    "plan": "Decide what each cache should hold",
    "replay": "Show what each strategy would have saved on the logs",
    "site": "Decide where the caches should go",
    "lab": "Try the live system on this machine, with real nginx caches",
    "controller": "Keep real caches filled to the plan",
    "agent": "Run one cache's nginx for the controller",
    "sign": "Make a signed link to a tenant's file, to test with",
    "export": "Write the caches' nginx configuration as plain files",
    "reproduce": "Rerun one of the five papers' experiments",
}


def run() -> NoReturn:
    # Loading the libraries makes many objects and no garbage, and nothing here needs BLAS's threads.
    gc.set_threshold(200_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # It would search every installed package for them.
    exit_on_signals()
    if not sys.warnoptions:  # A library's warning is for us, and the tests fail on it. Users get notices.
        warnings.simplefilter("ignore")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code = main(sys.argv[1:])
    gc.freeze()  # Spares the collections that Python runs as it exits.
    sys.exit(code)


def main(words: Sequence[str]) -> int:
    try:
        _dispatch(words)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains again as it exits.
        return 1
    except (CachewrightError, OSError) as error:
        say(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except ModuleNotFoundError as error:
        say(f"error: this needs {error.name}, which isn't installed. Install cachewright with its extras, as [live].")
        return 1
    except MemoryError:
        say("error: out of memory. Group URLs into titles with `key`, or use a larger machine.")
        return 1
    except KeyboardInterrupt:
        say("error: interrupted. Earlier outputs are whole.")
        return 1
    return 0


def _dispatch(words: Sequence[str]) -> None:
    started = time.perf_counter()
    if not words or words[0] in ("-h", "--help", "help"):
        print(_usage())
    elif words[0] == "--version":
        print(f"cachewright {VERSION}")
    elif words[0] not in COMMANDS:
        raise InputError(f"{quote(words[0])} is not a command. {suggest(words[0], COMMANDS)}")
    else:
        from cachewright.cli.flags import Parser

        command = import_module(f"{__package__}.{words[0]}")
        parser = Parser(words[0], COMMANDS[words[0]])
        command.arguments(parser)
        command.run(parser.read(words[1:], started))


def _usage() -> str:
    commands = "\n".join(f"  {name:<12}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: cachewright COMMAND [options]\n\n"
        "Plan what an ISP's caches hold, from its topology and its access logs.\n\n"
        f"commands:\n{commands}\n\n"
        "`cachewright COMMAND --help` lists a command's options; `--version` gives the version.\n"
        "To start: cachewright demo --out demo"
    )
