"""Readers of maps and tables."""
