"""What goes beyond the paper: sources, folds, candidates, weights and filters."""
