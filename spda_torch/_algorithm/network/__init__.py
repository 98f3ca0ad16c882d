"""A small convolutional network, trained on generated scenes by `scripts/network`."""
