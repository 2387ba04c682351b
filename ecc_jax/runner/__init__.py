"""Many trainings and their sweeps at once."""
