"""The live cache manager: the replay's `Manager` in a process of its own, with nginx, a disk and peers."""
