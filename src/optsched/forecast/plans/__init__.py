"""The questions that a fit answers. They know a fit only as a `Form`."""
