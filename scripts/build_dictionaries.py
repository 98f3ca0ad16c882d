"""Rebuild the three starting dictionaries that ship in the package."""

from spda_torch._algorithm.spda.training import rebuild_shipped

if __name__ == "__main__":
    rebuild_shipped()
