"""Guessing how a text or a sheet is written: its separator, its header and its rows."""
