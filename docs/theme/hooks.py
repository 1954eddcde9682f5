"""MkDocs hooks that lay the site out like the repository, so that one relative link serves both.

MkDocs reads a single folder, but the manual also has the README, the data cards and the examples.
"""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".c": "c", "": "text"}
# A link's path, without its anchor. Fenced code comes first, so that it is passed over.
LINK = re.compile(r"(?ms)^ *```.*?^ *```|(?<=\]\()(?P<path>[^\s)#:]+)(?=[)#])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Keep the theme's files, and add those that `extra.published` names, at their own paths."""
    site = Files([file for file in files if file.src_dir != config.docs_dir])
    paths = sorted({path for pattern in config.extra["published"] for path in ROOT.glob(pattern)})
    paths = [path.relative_to(ROOT) for path in paths]
    for path in paths:
        site.append(File(path.as_posix(), str(ROOT), config.site_dir, config.use_directory_urls))
    for name, text in _pages_for(paths):
        page = File(name, None, config.site_dir, False, inclusion=InclusionLevel.NOT_IN_NAV)
        page.content_string = "---\nsearch:\n  exclude: true\n---\n" + text
        site.append(page)
    return site


def on_page_markdown(markdown: str, page: Page, files: Files, **_: Any) -> str:
    """Send a link to a source file or a folder to the page that shows it."""

    def redirected(match: re.Match[str]) -> str:
        for ending in (".md", "/index.md") if match["path"] else ():
            link = match["path"].rstrip("/") + ending
            target = posixpath.normpath(posixpath.join(posixpath.dirname(page.file.src_uri), link))
            if target != page.file.src_uri and files.get_file_from_path(target):
                return link
        return match[0]

    return LINK.sub(redirected, markdown)


def _pages_for(paths: list[Path]) -> Iterator[tuple[str, str]]:
    """A browser would download a source file and cannot list a folder, so each gets a page."""
    for path in paths:
        if path.suffix in LANGUAGES:
            name, text = path.as_posix(), (ROOT / path).read_text(encoding="utf-8")
            code = f"````{LANGUAGES[path.suffix]}\n{text}\n````"
            yield f"{name}.md", f"# {name}\n\n[Download]({path.name}){{download}}\n\n{code}\n"
    folders = {folder for path in paths for folder in path.parents[:-1]}
    for folder in sorted(folders):
        names = sorted(path.name for path in (*paths, *folders) if path.parent == folder)
        listing = "".join(f"- [`{name}`]({name})\n" for name in names)
        if "README.md" not in names and "index.md" not in names:
            yield f"{folder.as_posix()}/index.md", f"# {folder.as_posix()}/\n\n{listing}"
