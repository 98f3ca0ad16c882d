"""The methods, on images of photons: Algorithm 3, its settings and the automatic choice of scales."""
