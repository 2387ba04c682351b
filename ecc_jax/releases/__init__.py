"""All that is known of earlier releases: what they stored, in today's terms.

Format 1 is release cbcf614's, format 2 is 2251a36's, and format 3 is c027a60's. A run or a sweep
that one of them began goes on as it began, unless it was counted wrongly.
"""
