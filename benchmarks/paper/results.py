"""The results file: one line of JSON for each finished row."""

import json
from pathlib import Path
from typing import Any

Results = dict[str, dict[str, Any]]


def read_results(path: Path) -> Results:
    return json.loads(path.read_text()) if path.exists() else {}


def add_result(path: Path, key: str, result: dict[str, Any]) -> None:
    """An interruption leaves the file as it was."""
    rows = sorted({**read_results(path), key: result}.items())
    lines = (f"{json.dumps(k)}: {json.dumps(row, separators=(',', ':'))}" for k, row in rows)
    draft = path.with_suffix(".part")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(path)
