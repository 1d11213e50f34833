"""Build the website into _docs/ from the notebooks' stored outputs: with Quarto if it is installed, else smalldocs."""

import ast
import re
import shutil
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS, STAGE, SITE = ROOT / "nbs", ROOT / "_proc", ROOT / "_docs"
WIDGET = "application/vnd.jupyter.widget-view+json"


def sources():
    """Every file under nbs/ that belongs on the site, as a relative path."""
    found = (path.relative_to(NOTEBOOKS) for path in NOTEBOOKS.rglob("*") if path.is_file())
    return sorted(path.as_posix() for path in found if not any(part[0] in "._" for part in path.parts))


def listed(entries):
    """The pages that a sidebar names, in order."""
    for entry in entries:
        if isinstance(entry, str):
            yield entry
        else:
            yield from [entry["href"]] if "href" in entry else listed(entry.get("contents", []))


def expand(entries, unlisted):
    """Replace each `auto` pattern by the pages that it takes from `unlisted`, and drop sections left empty.

    Both renderers know such patterns, but they order the pages differently and repeat those that match twice.
    """
    for entry in entries:
        if isinstance(entry, dict) and "auto" in entry:
            matches = [page for page in unlisted if fnmatchcase(page, entry["auto"])]
            unlisted[:] = [page for page in unlisted if page not in matches]
            yield from matches
        elif isinstance(entry, dict) and "contents" in entry:
            if contents := list(expand(entry["contents"], unlisted)):
                yield {**entry, "contents": contents}
        else:
            yield entry


def configuration():
    """The top-level _quarto.yml, with its sidebar written out in full."""
    config = yaml.safe_load((ROOT / "_quarto.yml").read_text(encoding="utf-8"))
    sidebar = config["website"]["sidebar"]
    named = set(listed(sidebar["contents"]))
    unlisted = [name for name in sources() if name.endswith((".ipynb", ".md", ".qmd")) and name not in named]
    sidebar["contents"] = list(expand(sidebar["contents"], unlisted))
    return config


def only_imports(source):
    try:
        return all(isinstance(node, ast.Import | ast.ImportFrom) for node in ast.parse(source).body)
    except SyntaxError:  # a cell with IPython's magic
        return False


def norms(formula):
    return formula[0].replace("\\|", "\\Vert{}")


def prepare(source, target):
    """Turn nbdev's directives and title cell into what the renderers read. No cell is run."""
    from execnb.nbio import mk_cell, read_nb, write_nb
    from nbdev.processors import FilterDefaults

    class Filter(FilterDefaults):
        def base_procs(self):
            # The source of each function is on the page, so generated signatures would only repeat it.
            unwanted = {"add_show_docs", "exec_show_docs", "mv_exports", "add_links"}
            return [step for step in super().base_procs() if step.__name__ not in unwanted]

    notebook = read_nb(source)
    first = notebook.cells[0]
    if title := re.match(r"# .*\n*(>.*)?", first.source):  # nbdev would drop whatever follows it in the cell
        parts = (title[0].strip(), first.source[title.end() :].strip())
        notebook.cells[:1] = [mk_cell(part, "markdown") for part in parts if part]
    Filter()(notebook)
    notebook.cells[0].source = re.sub(r"(?m)^output-file: .*\n", "", notebook.cells[0].source)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":  # in a table, Markdown would read the norm's \| as an escaped bar
            cell.source = re.sub(r"(?m)^\|.*", lambda row: re.sub(r"\$[^$]+\$", norms, row[0]), cell.source)
        if cell.cell_type == "code":
            cell["outputs"] = [out for out in cell["outputs"] if WIDGET not in out.get("data", {})]  # needs a kernel
            if only_imports(cell.source):
                cell.source = cell.source.replace("code-fold: show", "code-fold: true").replace(
                    "Exported source", "Imports"
                )
    write_nb(notebook, target)


def main():
    for folder in (STAGE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    for name in sources():
        (STAGE / name).parent.mkdir(parents=True, exist_ok=True)
        (prepare if name.endswith(".ipynb") else shutil.copy)(NOTEBOOKS / name, STAGE / name)
    (STAGE / "_quarto.yml").write_text(yaml.safe_dump(configuration(), sort_keys=False), encoding="utf-8")
    renderer = shutil.which("quarto") or shutil.which("smalldocs", path=Path(sys.executable).parent) or "smalldocs"
    subprocess.run([renderer, "render", str(STAGE)], check=True)
    shutil.move(STAGE / SITE.name, SITE)
    print(f"Built {SITE.name}/index.html with {Path(renderer).stem}.")


if __name__ == "__main__":
    main()
