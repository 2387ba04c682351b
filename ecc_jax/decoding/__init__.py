"""The decoder interface and the lane pool that drives it."""
