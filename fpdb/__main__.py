"""`python -m fpdb`."""

import sys

from fpdb.cli import main

if __name__ == "__main__":
    sys.exit(main())
