"""ffmpeg as a player, which says exactly what it has played."""

import subprocess


def player(source, *options, headers=None):
    sending = ["-headers", "".join(f"{name}: {value}\r\n" for name, value in headers.items())] if headers else []
    command = ["ffmpeg", "-v", "error", *sending, "-i", source, *options, "-c", "copy", "-f", "framemd5", "-"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def packets(playing):
    """The digest of each."""
    output = playing.communicate(timeout=120)[0]
    assert playing.returncode == 0
    return [line.split(",")[5].strip() for line in output.splitlines() if not line.startswith("#")]
