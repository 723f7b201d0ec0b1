"""Chooses an engine and a truncation, and estimates the error."""
