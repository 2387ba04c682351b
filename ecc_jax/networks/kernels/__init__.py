"""Attention, the scan and LayerNorm, in the form that suits each platform."""
