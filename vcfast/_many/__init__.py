"""Many outcomes on one design."""
