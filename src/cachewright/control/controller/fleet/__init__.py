"""What each server last said, and the orders that it gets."""
