"""What users get back. Each result can be printed, drawn, saved, or turned into a frame."""
