"""What earlier releases stored, in today's terms. CHANGELOG.md lists their formats."""
