"""From the caller's table and formula to checked columns, grouped by subject."""
