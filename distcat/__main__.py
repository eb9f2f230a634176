import sys

from distcat.cli import main

if __name__ == "__main__":
    sys.exit(main())
