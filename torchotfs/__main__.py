"""``python -m torchotfs``, which is how ``torchrun`` starts it."""

import sys

from torchotfs.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
