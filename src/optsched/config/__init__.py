"""The schema of config.yaml. Internal."""
