"""MkDocs hooks: the README is the home page, and formulas become MathML, which needs no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)
_BAR = re.compile(r"<mo[^>]*>(&#x0007C;|&#x02016;)</mo>")  # browsers stretch these unevenly


def on_page_markdown(markdown: str, page, **_) -> str:
    if page.file.src_uri != "index.md":
        return markdown
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((notebooks/[\w-]+)\.ipynb\)", r"](docs/\1.md)", readme)
    # Other files outside docs/ are not part of the site, so their links become plain names.
    return re.sub(r"\[([^\]]+)\]\((?!docs/|#|http)[^)]+\)", r"\1", readme).replace("](docs/", "](")


def on_page_content(content: str, **_) -> str:
    def rendered(match: re.Match) -> str:
        latex = html.unescape(match[2]).replace(r"\arg\min", r"\operatorname{argmin}")
        markup = convert(latex, display="block" if match[1] == "div" else "inline")
        if ">\\" in markup:
            raise ValueError(f"a command in {latex} is unknown")
        return _BAR.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', markup)

    return _FORMULA.sub(rendered, content)
