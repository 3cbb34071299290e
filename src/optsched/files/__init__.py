"""Reading tables as people save them, and writing results safely. Internal."""
