"""Making sure that SIGTERM and Ctrl-C end the process."""

import os
import signal
import sys
import threading
from typing import NoReturn

_LONGEST_EXIT = 60  # Seconds.
_RETRY_SECONDS = 0.01
_SIGNAL_OF = {SystemExit: signal.SIGTERM, KeyboardInterrupt: signal.SIGINT}


def exit_on_signals() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _resend_lost_signal


def _terminate(*_: object) -> NoReturn:
    signal.alarm(_LONGEST_EXIT)  # That kills it, if a library swallows the exception or a thread won't end.
    sys.exit(1)  # Unwinding removes half-written files.


def _resend_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Send a signal again if Python dropped its exception, as it does in the callbacks of Numba's compiler."""
    if lost.exc_type not in _SIGNAL_OF:
        sys.__unraisablehook__(lost)
        return
    # Later, or it would be raised in this hook and be dropped again.
    timer = threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), _SIGNAL_OF[lost.exc_type]))
    timer.daemon = True
    timer.start()
