"""Judge the claims of the paper against tables. Nothing here solves or trains. Internal."""
