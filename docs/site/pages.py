"""The pages of the site that are made from other files: READMEs, scripts, docstrings and the notebook."""

import posixpath
import re
from pathlib import Path

import nbformat

ROOT = Path(__file__).parents[2]
ADOPTED = {"README.md": "index.md", "inverse/README.md": "studies.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"\]\((?!https?:|#)([^)#\s]+)")


def on_files(files, config):
    from mkdocs.structure.files import File

    pages = {page: relinked((ROOT / path).read_text("utf-8"), path) for path, page in ADOPTED.items()}
    for path in (*ROOT.glob("examples/*.py"), *ROOT.glob("inverse/*.py"), ROOT / "LICENSE"):
        name, language = path.relative_to(ROOT).as_posix(), "python" if path.suffix else "text"
        pages[page_of(name)] = f"# {name}\n\n```{language}\n{path.read_text('utf-8')}```\n"
    pages |= {"api.md": docstrings(), "tutorial/tutorial.ipynb": nbformat.writes(notebook())}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    name = page.file.src_uri
    markdown = markdown.replace("`tutorial.ipynb`", "[tutorial.ipynb](tutorial/tutorial.ipynb)")
    return relinked(markdown, f"docs/{name}") if (ROOT / "docs" / name).exists() else markdown


def page_of(path):
    """Where a file of the repository stands on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return ADOPTED.get(path, f"source/{path.removesuffix('.py')}.md")


def relinked(markdown, origin):
    def moved(link):
        return "](" + page_of(posixpath.normpath(posixpath.join(posixpath.dirname(origin), link[1])))

    return LINK.sub(moved, markdown)


def docstrings():
    """Of the public names, and of those of their members that the reference lists."""
    import jaxdd

    rows = (ROOT / "docs/reference.md").read_text("utf-8").splitlines()
    parts = ["# Docstrings"]
    for module in (jaxdd, jaxdd.inverse):
        for name in sorted(set(module.__all__) - {"inverse", "__version__"}, key=str.lower):
            own = " ".join(row for row in rows if re.match(rf"\|[^|]*`{name}\b", row))
            words = {word for code in re.findall(r"`([^`]*)`", own) for word in re.findall(r"\w+", code)}
            target = getattr(module, name)
            members = sorted(
                w
                for w in words
                if hasattr(target, w) and w not in getattr(target, "__dataclass_fields__", ())
            )
            options = f"heading: {name}\n      toc_label: {name}\n      members: {members or 'false'}"
            parts.append(f"::: {target.__module__}.{target.__name__}\n    options:\n      {options}")
    return "\n\n".join(parts) + "\n"


def notebook():
    """The tutorial, without the pictures and the printed output that running it gives anew."""
    text = re.sub(
        r"^```text\n.*?^```\n|^!\[[^\n]*\n",
        "",
        (ROOT / "docs/tutorial.md").read_text("utf-8"),
        flags=re.S | re.M,
    )
    parts = re.split(r"^```python\n(.*?)^```\n", text, flags=re.S | re.M)
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    cells = [
        kinds[index % 2](part.replace("](tutorial/", "](").strip())
        for index, part in enumerate(parts)
        if part.strip()
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
