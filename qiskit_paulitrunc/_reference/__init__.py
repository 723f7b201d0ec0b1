"""Exact values from Aer. Nothing here uses the compiler or the engines, which it checks."""
