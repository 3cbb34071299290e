"""Bytes to named columns. Each format makes a `Source`, and knows nothing about runs."""
