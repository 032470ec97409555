"""One self-contained HTML page. All text is escaped, and the page can load and run nothing."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from msnav import __version__
from msnav.evaluation.metrics import Figures
from msnav.formats.output import atomic_file
from msnav.results.wording import number

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0; background: #f3f5f8; color: #1c2530; font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1040px; margin: auto; padding: 24px 16px; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 26px; } h2 { margin: 0 0 4px; font-size: 19px; }
p, footer, .tile span { color: #55616e; } p { margin: 4px 0 12px; }
nav a { margin-right: 16px; color: #1565c0; text-decoration: none; white-space: nowrap; }
nav { display: flex; flex-wrap: wrap; margin: 12px 0; }
section, .tile { background: #fff; border: 1px solid #dfe4ea; border-radius: 8px; padding: 16px 20px; }
section { margin: 16px 0; }
.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 12px; }
.tiles { margin: 16px 0; }
.tile b { display: block; font-size: 24px; } .tile span { font-size: 13px; }
.banner { background: #fff4dc; border-left: 4px solid #e69f00; color: #1c2530; padding: 8px 14px; }
img { width: 100%; } .table { overflow-x: auto; overflow-wrap: normal; margin: 8px 0 16px; }
table { border-collapse: collapse; min-width: 50%; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 14px; text-align: right; border-bottom: 1px solid #e8ecf0; }
th { border-bottom: 2px solid #cfd6de; } th:first-child, td:first-child { text-align: left; padding-left: 0; }
@media print { body { background: none; } nav { display: none; } section { break-inside: avoid; } }
"""


class Page:
    """Add blocks in reading order. They go into the latest section, or above the first."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = escape(title), escape(subtitle)
        self._headings: list[str] = []
        self._blocks: list[list[str]] = [[]]

    def section(self, heading: str, text: str = "") -> None:
        self._headings.append(escape(heading))
        self._blocks.append([])
        if text:
            self.text(text)

    def text(self, text: str) -> None:
        self._blocks[-1].append(f"<p>{escape(text)}</p>")

    def banner(self, text: str) -> None:
        self._blocks[-1].append(f'<p class="banner">{escape(text)}</p>')

    def tiles(self, tiles: Iterable[tuple[str, str]]) -> None:
        """Headline figures, each a value and what it is."""
        cells = (
            f'<div class="tile"><b>{escape(v)}</b><span>{escape(label)}</span></div>' for v, label in tiles
        )
        self._blocks[-1].append(f'<div class="tiles">{"".join(cells)}</div>')

    def bullets(self, items: Iterable[str]) -> None:
        self._blocks[-1].append(f"<ul>{_each('li', items)}</ul>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        body = "\n".join(f"<tr>{_each('td', row)}</tr>" for row in rows)
        self._blocks[-1].append(
            f'<div class="table"><table><tr>{_each("th", header)}</tr>\n{body}</table></div>'
        )

    def picture(self, svg: bytes, description: str) -> None:
        data = base64.b64encode(svg).decode()
        self._blocks[-1].append(f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">')

    def bookkeeping(self, metrics: Figures) -> None:
        """The counts, timings and notes with which a report ends."""
        if metrics.get("counts"):
            self.section("Data used and dropped", "The manual explains each count, under Troubleshooting.")
            self.table(["Data", "Count"], [[key, str(count)] for key, count in metrics["counts"].items()])
        self.section("Timing")
        self.table(
            ["Stage", "Wall time (ms)"], [[k, number(t)] for k, t in metrics["timing_ms"].items() if t]
        )
        if metrics["notes"]:
            self.section("Notes", "What was chosen for you, and what looked wrong.")
            self.bullets(metrics["notes"])

    def html(self) -> str:
        top, *bodies = ("\n".join(blocks) for blocks in self._blocks)
        links = "".join(f'<a href="#s{i}">{heading}</a>' for i, heading in enumerate(self._headings))
        sections = "\n".join(
            f'<section id="s{i}"><h2>{heading}</h2>\n{body}</section>'
            for i, (heading, body) in enumerate(zip(self._headings, bodies, strict=True))
        )
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n"
            f"<body><main><h1>{self._title}</h1><p>{self._subtitle}</p>\n{top}\n<nav>{links}</nav>\n{sections}\n"
            f"<footer>Written by msnav {__version__}</footer></main></body></html>\n"
        )

    def write(self, path: Path) -> None:
        with atomic_file(path) as staged:
            staged.write_text(
                self.html(), encoding="utf-8", errors="replace"
            )  # file names need not be Unicode


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
