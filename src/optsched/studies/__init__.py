"""Sweeps that return tables. Internal: the workflow targets are their public face."""
