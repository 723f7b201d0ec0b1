"""Exact values from Aer. Nothing here uses the compiler or the engines, which it checks.

So the rules for final measurements, classical expressions and readout are written here a second
time. The tests of ``validate_against_aer`` check that the two agree.
"""
