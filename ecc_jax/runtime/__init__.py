"""Plumbing: devices, hosts, the pace of compiled calls, progress bars and storage."""
