"""Importing the authors' PyTorch models, without torch and without running a pickle."""
