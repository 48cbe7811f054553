"""These hooks are called by MkDocs when `mkdocs build` makes the manual.

They make README.md the first page, and turn the equations into MathML, which a browser displays
without any script.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

# The extension `arithmatex` wraps a displayed equation in a div, and an inline one in a span.
EQUATION = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)


def on_files(files, config):
    """Add README.md as index.md, with its links made relative to the folder docs/."""
    readme = Path(config.config_file_path).with_name("README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_content(page_html, **context):
    """Replace each LaTeX equation in a page by MathML, and fail if one was not recognised."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    rendered = EQUATION.sub(mathml, page_html)
    if re.search(r"<p>[^<]*\$\$", rendered):
        raise ValueError(f"{context['page'].file.src_uri} has an equation that did not render")
    return rendered
