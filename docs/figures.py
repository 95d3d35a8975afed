"""Runs the tutorials, and saves the figure of each block of code that a picture follows."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*!\[[^\]]*\]\((.*?)\))?", re.S)
TUTORIALS = [page.name for page in sorted(DOCS.glob("*.md")) if "](images/" in page.read_text()]

if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in sys.argv[1:] or TUTORIALS:
        names = {}
        for code, picture in BLOCK.findall((DOCS / page).read_text()):
            exec(code, names)
            if picture:
                plt.savefig(DOCS / picture, dpi=90, bbox_inches="tight")
            plt.close("all")
