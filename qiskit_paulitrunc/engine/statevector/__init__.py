"""The exact engine: it takes all the amplitudes of the light cone forward."""
