"""A run's settings: where logs and configs state them, and what they come to."""
