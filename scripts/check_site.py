"""Open every page of _docs/ in headless Chromium, and list broken links, raw LaTeX, leaked directives and overflow.

Needs `pip install playwright`, and Chromium on the PATH or named by --chromium. The site is served on loopback. With
--katex (the dist folder of npm's katex package) the pages' mathematics is rendered without the network.
"""

import argparse
import functools
import http.server
import re
import shutil
import sys
import threading
from pathlib import Path
from urllib.parse import unquote, urldefrag

from playwright.sync_api import sync_playwright

SITE = Path(__file__).resolve().parent.parent / "_docs"
WIDTHS = {"desktop": 1400, "phone": 390}

INSPECT = r"""() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const prose = document.querySelector("main").cloneNode(true);
  prose.querySelectorAll("pre, code, .katex, .katex-error, script, style, .cell-output").forEach((n) => n.remove());
  return {
    links: all("a[href]").map((a) => a.href),
    ids: all("[id]").map((node) => node.id),
    prose: prose.textContent,
    code: all(".cell pre").map((node) => node.textContent).join("\n"),
    errors: all(".katex-error, .katex [style*='cc0000'], .katex [style*='204, 0, 0']").map((node) => node.textContent),
    images: all("img").filter((image) => !image.naturalWidth).map((image) => image.src.slice(0, 80)),
    failures: all(".cell-output-error, .cell-output-stderr").map((node) => node.textContent.slice(0, 80)),
  };
}"""


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


def page_faults(found):
    if len(found["prose"].split()) < 50:
        yield "the page has almost no prose"
    yield from (f"mathematics that does not render: {text[:80]}" for text in found["errors"])
    yield from (f"broken image: {source}" for source in found["images"])
    yield from (f"an error or warning among the outputs: {text}" for text in found["failures"])
    for match in re.findall(r".{0,30}(?:\$|\\[a-zA-Z(\[]|:::|\]\(|\|\s*-{3}|\*\*).{0,30}", found["prose"]):
        yield f"raw LaTeX or Markdown: {match.strip()}"
    yield from (
        f"leaked directive: {match}" for match in re.findall(r"(?m)^# ?\|.*", found["code"] + "\n" + found["prose"])
    )


def link_faults(links, base, ids):
    for link in sorted({link for link in links if link.startswith(base)}):
        path, anchor = (unquote(part) for part in urldefrag(link.removeprefix(base)))
        path += "index.html" if (SITE / path).is_dir() else ""
        if not (SITE / path).is_file() or path.endswith(".ipynb"):
            yield f"broken link: {path}"
        elif anchor and path in ids and anchor not in ids[path]:
            yield f"broken anchor: {path}#{anchor}"


def search_faults(page, base):
    page.goto(base + "index.html")
    for opener in page.locator(".sd-search-toggle:visible, .aa-DetachedSearchButton:visible").all()[:1]:
        opener.click()
    page.locator("input[type=search]:visible").first.press_sequentially("secular equation")
    hit = page.locator(".search-result[href*='secular'], .aa-Panel a[href*='secular']").first
    try:
        hit.wait_for(timeout=30_000)
    except Exception:
        yield "searching for 'secular equation' does not find its page"


def check(page, base, only, screenshots):
    pages, faults = {}, []
    for name in sorted(path.relative_to(SITE).as_posix() for path in SITE.rglob(only)):
        page.goto(base + name)
        pages[name] = page.evaluate(INSPECT)
        faults += [(name, fault) for fault in page_faults(pages[name])]
        for device, width in reversed(WIDTHS.items()):
            page.set_viewport_size({"width": width, "height": 1100})
            if page.evaluate("document.documentElement.scrollWidth") > width + 1:
                faults.append((name, f"the page scrolls sideways at {device} width"))
            if screenshots:
                page.screenshot(path=screenshots / f"{name.replace('/', '-')[:-5]}-{device}.png", animations="disabled")
    ids = {name: set(found["ids"]) for name, found in pages.items()}
    faults += [(name, fault) for name, found in pages.items() for fault in link_faults(found["links"], base, ids)]
    return len(pages), faults + [("index.html", fault) for fault in search_faults(page, base)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chromium", default=shutil.which("chromium") or shutil.which("chromium-browser"))
    parser.add_argument("--katex", type=Path, help="a local copy of KaTeX's dist folder")
    parser.add_argument("--screenshots", type=Path, help="a folder for a picture of each page at each width")
    parser.add_argument("--only", default="*.html", help="a pattern for the pages to check")
    arguments = parser.parse_args()
    if not (SITE / "index.html").is_file():
        parser.error("there is no site to check: run `make docs` first")
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(QuietHandler, directory=SITE))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    base = f"http://127.0.0.1:{server.server_port}/"

    def answer(route):
        asset = re.search(r"katex@[^/]+/dist/([^?]+)", route.request.url)
        route.fulfill(path=arguments.katex / asset[1]) if asset else route.abort()

    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=arguments.chromium).new_page()
        if arguments.katex:
            page.route(re.compile(f"^(?!{re.escape(base)})http"), answer)
        count, faults = check(page, base, arguments.only, arguments.screenshots)
    print(*(f"{name}: {fault}" for name, fault in faults), f"{count} pages, {len(faults)} faults", sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
