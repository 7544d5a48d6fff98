#!/usr/bin/env python
"""Runs the Python examples of the manual's pages that are named, so that their pictures land in docs/figures."""

import contextlib
import re
import sys
from pathlib import Path

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def main() -> None:
    for page in sys.argv[1:] or sys.exit("usage: page_figures.py docs/radar.md ..."):
        examples = re.findall(r"^```python\n(.*?)^```", Path(page).read_text("utf-8"), re.S | re.M)
        with contextlib.chdir(FIGURES):
            exec("\n".join(examples), {"__name__": "__main__"})


if __name__ == "__main__":
    main()
