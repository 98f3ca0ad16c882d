"""The paper's method: Algorithm 3, binning, starting atoms and their training."""
