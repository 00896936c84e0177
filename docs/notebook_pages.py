"""A MkDocs hook: each notebook becomes a page, with its stored outputs and a link to the file."""

import json
from pathlib import Path

from mkdocs.structure.files import File

_FOLDER = Path(__file__).parents[1] / "notebooks"


def _output(output: dict) -> str:
    data = {kind: "".join(parts) for kind, parts in output.get("data", {}).items()}
    if "image/png" in data:
        return f'<img alt="A figure" src="data:image/png;base64,{data["image/png"]}">'
    if "text/markdown" in data:
        return data["text/markdown"]
    text = data.get("text/plain") or "".join(output["text"])
    return f"```{{.text .output}}\n{text.rstrip()}\n```"


def _cell(cell: dict) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return source
    return "\n\n".join([f"```python\n{source}\n```", *map(_output, cell["outputs"])])


def on_files(files, config, **_):
    for path in sorted(_FOLDER.glob("*.ipynb")):
        text = path.read_text(encoding="utf-8")
        title, *cells = map(_cell, json.loads(text)["cells"])
        page = "\n\n".join([title, f"[Download this notebook]({path.name}).", *cells])
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
        files.append(File.generated(config, f"notebooks/{path.name}", content=text))
    return files
