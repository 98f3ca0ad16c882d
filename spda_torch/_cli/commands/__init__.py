"""One module for each command, with a `run(args)` that returns its exit status."""
