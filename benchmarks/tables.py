"""Markdown tables, printed a row at a time as the figures come."""

from collections.abc import Iterable


def table(*headings: str) -> None:
    print("\n| " + " | ".join(headings) + " |\n|" + "---|" * len(headings), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    table(*header)
    for cells in rows:
        row(*cells)
