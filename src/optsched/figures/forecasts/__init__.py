"""Pictures and pages of the results of `optsched.forecast`.

A result has a list of panels. Its plot puts them in a grid, and its page sets them among its text.
"""
