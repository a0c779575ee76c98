"""The benchmark's record: a file that only grows, whose lines name the code and the machine."""

import contextlib
import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).parents[3]

Figures = dict[str, float]


def code_digest() -> str:
    """Returns a hash of the code that is checked and timed. A bare checkout has no commit to name."""
    digest = hashlib.sha256()
    for folder in ("cdjax", "configs", "experiments", "tests"):
        for path in sorted((REPOSITORY / folder).rglob("*")):
            if path.suffix in (".py", ".toml"):
                digest.update(path.relative_to(REPOSITORY).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:12]


@dataclasses.dataclass(frozen=True)
class Results:
    path: Path
    key: dict[str, Any]
    """Lines with another key are kept, and not read."""

    def add(self, part: str, event: str, figures: Figures | None = None) -> None:
        line = json.dumps({"part": part, "event": event, "figures": figures or {}, "key": self.key})
        with self.path.open("a") as file:
            file.write(f"\n{line}")  # It starts a line of its own even after half of one.
            file.flush()
            os.fsync(file.fileno())

    def attempts(self, part: str) -> int:
        return sum(line["event"] == "begun" for line in self._lines(part))

    def state(self, part: str) -> str:
        """Returns "done", "failed" or "left"."""
        events = [line["event"] for line in self._lines(part)]
        return events[-1] if events and events[-1] in ("done", "failed") else "left"

    def figures(self, part: str) -> Figures:
        """Returns those of the last attempt, even if it did not end."""
        figures: Figures = {}
        for line in self._lines(part):
            figures = {} if line["event"] == "begun" else figures | line["figures"]
        return figures

    def _lines(self, part: str) -> list[dict[str, Any]]:
        lines = []
        for text in self.path.read_text().splitlines() if self.path.exists() else []:
            with contextlib.suppress(json.JSONDecodeError):
                lines.append(json.loads(text))
        return [line for line in lines if (line["part"], line["key"]) == (part, self.key)]
