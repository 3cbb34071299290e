"""Runs, from logs, tables and frames. `run.Run` is the one type that all else works on."""
