"""One table of strings as text, HTML or LaTeX."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = str.maketrans({"%": r"\%", "_": r"\_", "&": r"\&", "[": "{[}", "]": "{]}"})


@dataclass(frozen=True)
class TextTable:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ["  ".join(map(str.rjust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.caption, *aligned])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><caption>{html.escape(self.caption)}</caption>{row(self.header, 'th')}{body}</table>"

    def latex(self) -> str:
        header, *rows = (
            " & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in [self.header, *self.rows]
        )
        opening = rf"\begin{{tabular}}{{{'r' * len(self.header)}}}"
        comment = [f"% {line}" for line in self.caption.splitlines()]
        return "\n".join([*comment, opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])


def rate_text(value: float, lower: float, upper: float) -> str:
    return "" if math.isnan(value) else f"{value:.2f}" + (f" ±{(upper - lower) / 2:.2f}" if upper >= lower else "")
