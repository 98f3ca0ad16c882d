"""`python -m spda_torch` is the `spda` command."""

import sys

from spda_torch._cli import main

if __name__ == "__main__":
    sys.exit(main())
