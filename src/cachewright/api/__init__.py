"""The functions and result types that the package exports, and that the commands call."""
