"""Fetch and prepare images and text, and say which examples each step trains on."""
