"""Fits as files, which hold no rows. docs/format.md describes them."""
