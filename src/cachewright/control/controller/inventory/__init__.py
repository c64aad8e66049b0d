"""What is deployed: reading it, comparing two versions of it, and storing each."""
