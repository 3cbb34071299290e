"""Draw tables. Nothing here solves or trains. Internal."""
