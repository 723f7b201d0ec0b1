"""Checked copies of what the caller passed: arguments, pubs, observables and states."""
