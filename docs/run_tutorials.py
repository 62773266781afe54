"""Run the tutorials' code, and write their printed output and pictures back into docs/tutorials/.

Usage: python docs/run_tutorials.py [--check] [NAME ...]
With --check the code runs on few shuffles, and nothing is written. MAXR_DATA_DIR must hold the real experiments.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

TUTORIALS = Path(__file__).resolve().parent / "tutorials"
STEP = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def code_blocks(page: Path) -> list[tuple[int, str]]:
    """Each block of Python, with the number of lines above it."""
    text = page.read_text(encoding="utf-8")
    return [(text.count("\n", 0, match.start(1)), match[1]) for match in STEP.finditer(text)]


def run(page: Path, data: Path, folder: Path) -> str:
    """The page with each block's output after it. The code runs in `folder`, beside links to the data's folders."""
    for source in data.iterdir():
        (folder / source.name).symlink_to(source)
    names: dict[str, object] = {}

    def step(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[1], page.name, "exec"), names)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{match[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    with contextlib.chdir(folder):
        text = STEP.sub(step, page.read_text(encoding="utf-8"))
    for picture in re.findall(r"!\[.*?\]\((.*?)\)", text):
        if not (folder / picture).exists():
            raise RuntimeError(f"{page.name} shows {picture}, which its code does not make.")
    return text


def _shuffle_less() -> None:
    import maxr

    matest = maxr.MAFit.matest
    maxr.MAFit.matest = lambda *given, n_perm=50, **options: matest(*given, n_perm=min(n_perm, 50), **options)


def main(arguments: list[str]) -> None:
    from PIL import Image

    data = Path(os.environ.setdefault("MAXR_DATA_DIR", str(TUTORIALS.parents[2] / "shared" / "data"))).resolve()
    chosen = [TUTORIALS / f"{name}.md" for name in arguments if name != "--check"]
    if "--check" in arguments:
        _shuffle_less()
    for page in chosen or sorted(TUTORIALS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder:
            text = run(page, data, Path(folder))
            if "--check" not in arguments:
                page.write_text(text, encoding="utf-8")
                for picture in Path(folder).glob("*.png"):  # a palette keeps the repository small
                    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                        picture, optimize=True
                    )
                    shutil.copy(picture, TUTORIALS)
        print(page.name, "ran")


if __name__ == "__main__":
    main(sys.argv[1:])
