"""The `optsched` command. Each command parses, calls one library function and writes."""
