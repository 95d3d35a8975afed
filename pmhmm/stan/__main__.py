"""Print the Stan library's include path, or copy its files to a folder."""

import argparse

from pmhmm.stan.files import copy_to, include_path


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(prog="python -m pmhmm.stan", description=__doc__)
    parser.add_argument("folder", nargs="?", help="copy the library and its programs here")
    parser.add_argument("--overwrite", action="store_true", help="replace files that differ")
    options = parser.parse_args(arguments)
    if options.folder is None:
        print(include_path())
        return
    try:
        print(copy_to(options.folder, overwrite=options.overwrite))
    except OSError as error:
        parser.exit(1, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    main()
