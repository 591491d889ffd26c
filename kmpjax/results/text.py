"""Summaries as aligned text for a terminal, and as HTML for a notebook."""

import html
from collections.abc import Sequence
from typing import Any

Grid = Sequence[Sequence[Any]]  # the first row is the header


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _as_text(grid: Grid) -> str:
    rows = [[_cell(value) for value in row] for row in grid]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = lambda j, cell: cell.rjust(widths[j]) if j else cell.ljust(widths[j])
    return "\n".join("  ".join(pad(*item) for item in enumerate(row)).rstrip() for row in rows)


def _as_html(grid: Grid) -> str:
    def row(tag: str, values: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escape(v)}</{tag}>" for v in values) + "</tr>"

    body = "".join(row("td", values) for values in grid[1:])
    return f"<table><thead>{row('th', grid[0])}</thead><tbody>{body}</tbody></table>"


def _escape(value: Any) -> str:
    return html.escape(_cell(value))


class Summary(str):
    """Text that prints as itself at a prompt, and as tables in a notebook."""

    markup: str

    @classmethod
    def of(cls, lines: Sequence[str], *grids: Grid) -> "Summary":
        """Return a summary that shows the `lines` of text, and then each grid as a table."""
        summary = cls("\n\n".join(["\n".join(map(_cell, lines)), *map(_as_text, grids)]))
        body = f"<p>{'<br>'.join(map(_escape, lines))}</p>{''.join(map(_as_html, grids))}"
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        summary.markup = f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self.markup
