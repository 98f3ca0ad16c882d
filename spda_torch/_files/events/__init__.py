"""X-ray and gamma-ray event lists."""
