"""Side-by-side timings against the peers."""
