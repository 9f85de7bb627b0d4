"""Converts the manual to the HTML pages in help/, which the Help buttons of the dialogs open.

They are kept in the repository, because a clone must work as a plugin without being built.
"""

from __future__ import annotations

import html
import os
import re
import shutil
from collections import Counter
from pathlib import Path

from markdown_it import MarkdownIt
from package import ROOT

FOLDER = ROOT / "help"
STYLE = """body { font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; }
th, td { border: 1px solid #dde1e5; padding: 0.3em 0.6em; text-align: left; vertical-align: top; }
pre { background: #f3f5f7; padding: 1em; overflow: auto; }
img { max-width: 100%; }
"""
PAGE = """<!DOCTYPE html>
<!-- Generated from {source} by `make manual` -->
<html lang="en">
<head><meta charset="utf-8"><title>{title}</title><link rel="stylesheet" href="{top}/style.css"></head>
<body>
<nav><a href="{top}/README.html#manual">ChangeMap's manual</a></nav>
{body}</body>
</html>
"""


def render_manual() -> dict[Path, str]:
    """Return the text of every file of the folder, by its path."""
    sources = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
    return {FOLDER / "style.css": STYLE, **{page_path(source): render_page(source) for source in sources}}


def page_path(source: Path) -> Path:
    """Return the path of the HTML page for a Markdown file."""
    return FOLDER / source.relative_to(ROOT).with_suffix(".html")


def heading_anchor(heading: str) -> str:
    """Return the anchor that GitHub gives to the first heading with this text."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def render_page(source: Path) -> str:
    """Return a Markdown file as HTML, with the anchors that GitHub gives to its headings."""
    folder = page_path(source).parent

    def relative(path: Path) -> str:
        return Path(os.path.relpath(path, folder)).as_posix()

    parser = MarkdownIt("commonmark", {"html": False}).enable("table")
    markdown = re.sub("<!--.*?-->", "", source.read_text("utf-8"))  # With HTML off, a comment would show as text.
    tokens = parser.parse(markdown)
    headings = []
    repeats: Counter[str] = Counter()
    for previous, token in zip(tokens, tokens[1:]):
        children = token.children or []
        if previous.type == "heading_open":
            headings.append("".join(child.content for child in children))
            slug = heading_anchor(headings[-1])
            previous.attrSet("id", f"{slug}-{repeats[slug]}" if repeats[slug] else slug)
            repeats[slug] += 1
        for child in children:
            for attribute in {"href", "src"} & child.attrs.keys():
                path, mark, anchor = str(child.attrs[attribute]).partition("#")
                if path:
                    target = Path(os.path.normpath(source.parent / path))
                    child.attrs[attribute] = (
                        relative(page_path(target) if path.endswith(".md") else target) + mark + anchor
                    )
    body = parser.renderer.render(tokens, parser.options, {})
    name = source.relative_to(ROOT).as_posix()
    return PAGE.format(source=name, title=html.escape(headings[0]), top=relative(FOLDER), body=body)


if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    for file, text in render_manual().items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text.encode())
