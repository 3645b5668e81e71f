"""Headed sections and aligned columns, as the commands print them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def section(title: str, lines: Iterable[str]) -> str:
    body = [f"  {line}" for line in lines]
    return "\n".join([title, *body]) if body else ""


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [min(max(map(cell_len, column)), 50) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell + " " * (w - cell_len(cell)) for cell, w in zip(row, widths, strict=True)
        ).rstrip()
        for row in rows
    ]
