"""Where the examples put their pictures."""

from pathlib import Path


def save(figure, name):
    path = Path(__file__).parent / "output" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")
