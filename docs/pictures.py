"""Draws the pictures of the README and the tutorial from real runs: python docs/pictures.py.

It needs the extra `plot`, and Chromium's headless shell on the PATH.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageChops

import conewalk

DOCS = Path(__file__).parent
PARTS = {  # of the report: from which heading, and up to which
    "report-answer.png": ("<h2>What is the answer", "<h2>Which variables"),
    "report-slices.png": ("<h3>strength", "<h3>slump"),
}


def draw_the_example() -> None:
    code = (DOCS.parent / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    exec(code, names := {})
    conewalk.plot(names["result"], DOCS / "img" / "beam.png")


def photograph_the_report(folder: Path) -> None:
    for words in ("init", "check --try mix.toml", "run mix.toml", "report mix.journal.jsonl"):
        subprocess.run([sys.executable, "-m", "conewalk", *words.split()], cwd=folder, check=True)
    page = (folder / "mix.journal.html").read_text("utf-8")
    head = re.sub(r"<script.*?</script>", "", page[: page.index("<h1>")], flags=re.DOTALL)
    for name, (first, last) in PARTS.items():
        part, path = folder / "part.html", DOCS / "img" / name
        part.write_text(head + page[page.index(first) : page.index(last)], "utf-8")
        flags = ["--no-sandbox", "--window-size=1000,1400", f"--screenshot={path}"]
        subprocess.run(["chromium-headless-shell", *flags, part.as_uri()], check=True)
        picture = Image.open(path).convert("RGB")
        bottom = ImageChops.invert(picture).getbbox()[3] + 16
        picture.crop((0, 0, picture.width, bottom)).quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    draw_the_example()
    with tempfile.TemporaryDirectory() as scratch:
        photograph_the_report(Path(scratch))
