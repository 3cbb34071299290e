"""Run a `Schedule` in PyTorch (`.torch`), Transformers (`.transformers`) or OLMo (`.olmo`).

Each module imports its own library, and this package imports none.
"""
