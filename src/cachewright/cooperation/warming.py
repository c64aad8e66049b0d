"""Compiling every kernel of a manager that stands alone."""

import subprocess
import sys

import numpy as np

from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.messages import FILE


def compile_apart() -> None:
    """Have another process fill the kernels' disk cache, since one that compiles keeps 200 MB for good.

    If that fails, `warm_up` compiles them.
    """
    subprocess.run([sys.executable, "-m", __name__], stdin=subprocess.DEVNULL, check=False)


def warm_up() -> None:
    """Take two small managers through all that one does, with limits so low that they forget."""
    region = Region("ab", [[0, 1], [1, 0]], [2, 2])
    space = {"one": 1, "other": 2}
    managers = [Manager(name, region, space, most_urls=1, most_titles=1, most_digested=8) for name in region.members]
    file = File(1, 1, "one")
    files = np.array([(2, 2), (3, 3)], dtype=FILE)
    for manager in managers:
        manager.count([File(url, url, "one") for url in range(10)], 0.0)
        manager.count_miss(file, 0.0)
        manager.admit(file, 1.0, 0.0, source=manager.route(file, 0.0).holder)
        manager.adopt(File(2, 2, "other"), 1.0, 0.0)
        manager.adopt_all(files, np.ones(2), "other", 0.0)
        manager.set_pins(files)
        manager.discard(files["url"])
        manager.take_evicted()
    messages = [manager.compose(1.0) for manager in managers]
    managers[0].hear([*messages, managers[1].snapshot(1.0)], 1.0)
    Manager.restore(managers[0].state())


if __name__ == "__main__":
    warm_up()
