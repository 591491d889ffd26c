"""What mkdocs must do to pages that are written for GitHub."""

from typing import Any


def on_page_content(html: str, **_: Any) -> str:
    """A bar in a table's code is escaped, and Python-Markdown would show the backslash."""
    return html.replace("\\|", "|")
