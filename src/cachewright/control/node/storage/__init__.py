"""A server's disks, the index of the copies on them, and the space that those may take."""
