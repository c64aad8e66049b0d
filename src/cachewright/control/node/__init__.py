"""What runs on a cache server: its agent, its storage, its peering and its nginx."""
