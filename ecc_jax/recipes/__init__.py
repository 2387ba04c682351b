"""Runs and decoders by name: presets, descriptions and the pretrained cards."""
