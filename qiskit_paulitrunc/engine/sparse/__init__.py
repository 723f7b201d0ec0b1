"""The sparse engine: bit-packed terms, taken through windows of gates a bucket at a time."""
