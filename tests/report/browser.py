"""Headless Chromium, with a page in a frame of an exact width."""

import html
import json
import os
import re
import shutil
import subprocess

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
MEASURE = """<pre id="measured"></pre><script>onload = () => {
  const seen = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    page.querySelectorAll("details").forEach(part => part.open = true);
    return {
      width: page.documentElement.scrollWidth,
      images: [...page.images].map(image => image.naturalWidth && image.clientWidth),
      scripts: page.scripts.length,
      headline: page.querySelector("h1").getBoundingClientRect().top,
      text: page.body.innerText,
    };
  });
  measured.textContent = JSON.stringify(seen);
}</script>"""


def frame(page, width, height=800):
    return f'<iframe style="border:0" {width=} {height=} srcdoc="{html.escape(page)}"></iframe>'


def chromium(folder, body, *flags):
    outer = folder / "frames.html"
    outer.write_text(f'<!DOCTYPE html><meta charset="utf-8"><body style="margin:0">{body}', "utf-8")
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={folder / 'profile'}", *flags, outer.as_uri()]
    return subprocess.run(command, capture_output=True, check=True, timeout=240).stdout.decode()


def measure(folder, views):
    """What the browser makes of each (page, width)."""
    dom = chromium(folder, "".join(frame(*view) for view in views) + MEASURE, "--dump-dom")
    return json.loads(html.unescape(re.search('<pre id="measured">(.*?)</pre>', dom, re.S)[1]))
