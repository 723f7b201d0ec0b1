"""The states that terms are read on."""
