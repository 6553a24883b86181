import sys

from torch_mccavi.cli import main

if __name__ == "__main__":
    sys.exit(main())
