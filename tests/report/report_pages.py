"""Reading a report, as text and in a browser."""

import html
import json
import os
import re
import subprocess

FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


def page_of(subject, folder, gene_sets=None):
    subject.report(folder / "report.html", gene_sets)
    return (folder / "report.html").read_text(encoding="utf-8")


def words(page, pattern):
    """The text of each match, without its tags."""
    found = re.findall(f"(?s){pattern}", page)
    return [" ".join(html.unescape(re.sub("<.*?>", "", each)).split()) for each in found]


def first_table(page, section):
    body = re.search(f'(?s)(?:id|class)="{section}".*?<tbody>(.*?)</tbody>', page)[1]
    return [words(row, "<td>(.*?)</td>") for row in re.findall("<tr>(.*?)</tr>", body)]


def in_browser(chromium, page, script, folder, width=1280):
    """Runs a script that uses the page as a reader would, in a frame of that width, and returns its `seen`."""
    reader = f"""<script>const seen = {{}};
    try {{ {script} }} catch (error) {{ seen.error = String(error); }}
    parent.document.title = JSON.stringify(seen);</script>"""
    inner = html.escape(page.replace("</body>", reader + "</body>"))
    frame = f'<meta charset="utf-8"><iframe width="{width}" height="800" srcdoc="{inner}"></iframe>'
    (folder / "frame.html").write_text(frame, encoding="utf-8")
    command = [chromium, *(f"--{flag}" for flag in f"{FLAGS} disable-sync dump-dom".split())]
    command += [f"--user-data-dir={folder / 'profile'}", (folder / "frame.html").as_uri()]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert "error" not in seen, seen
    return seen
