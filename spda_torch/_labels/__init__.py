"""What labels say about an array: one set of rules for files, labelled arrays and layers. Free of torch."""
