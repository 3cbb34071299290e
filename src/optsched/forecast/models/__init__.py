"""The model forms. Each is a `Forecaster`, and none imports another."""
