"""The runs of a sweep: which there are, how they are trained, and what their folders hold."""
