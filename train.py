"""The same as `torchinv train`."""

import sys

from torchinv.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
