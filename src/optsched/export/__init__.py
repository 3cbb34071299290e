"""A plan as a trainer's own settings, for those who set flags and import nothing."""

from optsched.export.nearest import Export, TrainerName, nearest_builtin

__all__ = ["Export", "TrainerName", "nearest_builtin"]
