"""The sweep that users call, and its result."""
