"""Run a `Schedule` in PyTorch, Lightning, Transformers, Megatron-LM, OLMo, OLMo-core or optax.

Each has a module, which imports its own library. This package imports none.
"""
