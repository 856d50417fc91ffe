"""Run every code sample in the README and the manual: ``python docs/run_samples.py``.

The samples of a page run in order in an empty folder. A block of Python that starts with
``# name.py`` is saved under that name too. Of shell blocks, the ``rds`` lines are run.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent

for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    python = [text for kind, text in blocks if kind == "python"]
    lines = [line for kind, text in blocks if kind == "sh" for line in text.splitlines()]
    commands = [["-m", *shlex.split(line, comments=True)] for line in lines if line[:4] == "rds "]
    with tempfile.TemporaryDirectory() as folder:
        for text in python:
            if named := re.match(r"# (\w+\.py)\n", text):
                Path(folder, named[1]).write_text(text, "utf-8")
        Path(folder, "page.py").write_text("\n".join(python), "utf-8")
        for arguments in [["-W", "error::UserWarning", "page.py"]] * bool(python) + commands:
            print(f"== {page.name}: {shlex.join(arguments)}", flush=True)
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
