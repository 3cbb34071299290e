"""A parser for each kind of file. Each makes a `Source`, and knows nothing about runs."""
