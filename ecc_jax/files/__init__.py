"""Reading numbers from files as people save them. Nothing here knows about codes."""
