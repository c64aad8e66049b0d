"""The data plane: nginx's configuration, its process and its files."""
