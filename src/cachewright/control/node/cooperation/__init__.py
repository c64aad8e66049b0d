"""What a manager does under `cooperative`: it drives the replay's `Manager` on a real store, with real peers."""
