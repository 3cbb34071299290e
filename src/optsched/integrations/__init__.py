"""Run a `Schedule` in `.torch`, `.lightning`, `.transformers`, `.olmo` or `.optax`.

Each module imports its own library, and this package imports none.
"""
