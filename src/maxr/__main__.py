import sys

from maxr._cli import main

if __name__ == "__main__":
    sys.exit(main())
