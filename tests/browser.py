"""A page in a real browser."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

from tests.conftest import unavailable

_MEASURE = """<iframe src="{page}" width="{width}" height="800" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.title = JSON.stringify({{
    overflow: root.scrollWidth - root.clientWidth,
    images: [...page.images].map(x => x.naturalWidth && x.width),
    text: page.body.innerText,
  }})"></iframe>"""


def browse(path, *flags):
    """The page as the browser holds it."""
    names = "chromium", "chromium-browser", "google-chrome"
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        unavailable("Chromium is not installed")
    flags += "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"
    flags += "--disable-background-networking", "--disable-component-update", "--dump-dom"
    flags += (f"--user-data-dir={path.parent / '.profile'}",)
    flags += ("--no-sandbox",) * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, path.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


def measured(report, folder, width, printed=False):
    """By how many pixels it is too wide, each image's width (0 if broken), and its text."""
    text = report.read_text("utf-8")
    if printed:
        text = text.replace("@media screen", "@media speech").replace("@media print", "@media all")
    (folder / "page.html").write_text(text, "utf-8")
    (frame := folder / "frame.html").write_text(_MEASURE.format(page="page.html", width=width))
    found = browse(frame, "--allow-file-access-from-files")
    return json.loads(unescape(re.search("<title>(.*)</title>", found, re.S)[1]))


def assert_reads_well(report, folder):
    """On a phone and on A4, in words."""
    phone, paper = measured(report, folder, 375), measured(report, folder, 700, True)
    assert phone["overflow"] == paper["overflow"] == 0
    assert min(phone["images"] + paper["images"]) > 500
    # A file's name, a config's key and a user's own column are what a reader must type.
    words = re.findall(r"\S*\w_\w\S*(?: =)?", phone["text"])
    left = [word for word in words if not re.search(r"\w\.\w|'| =", word)]
    assert not left, left
    return phone["text"]
