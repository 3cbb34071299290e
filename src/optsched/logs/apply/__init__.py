"""Columns and a reading to runs. Nothing here imports `inference` or `dialects`."""
