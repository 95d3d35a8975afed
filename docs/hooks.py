"""For MkDocs: the README is the home page, and files that pages link to join the site."""

import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FORMULA = re.compile(r"\.\. math::\s*(.+?)\n\n|:math:`(.+?)`", re.S)
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files, config):
    home = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    pages = (ROOT / "docs").glob("*.md")
    for path in {path for page in pages for path in OUTSIDE.findall(page.read_text())}:
        if (ROOT / path).is_file():
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](\1", markdown)


def as_mathml(match):
    if match[2]:
        return convert(match[2])
    return convert(match[1].replace("&", ""), display="block") + "\n\n"


class Reference(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = FORMULA.sub(as_mathml, obj.docstring.value)

    def on_class_members(self, *, cls, **_):
        """A PyMC distribution is made by `__new__`, and has no `__init__` of its own."""
        if "dist" in cls.members:
            parameters = cls["__new__"].parameters
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
