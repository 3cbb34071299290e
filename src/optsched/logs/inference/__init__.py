"""What neither the user nor a dialect has said of a log is proposed here, with a reason."""
