"""What is on a server's disk: nginx's cache files, their folders, and the record of the pins."""
