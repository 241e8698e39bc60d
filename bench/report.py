"""Tables, JSON and plots."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

MISSED = "**missed**"


def verdict(holds: bool) -> str:
    return "met" if holds else MISSED


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_cell(part)}" for key, part in value.items())
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 1 else f"{value:.2f}" if abs(value) < 10 else f"{value:,.1f}"
    return "" if value is None else str(value)


def print_table(rows: list[dict[str, Any]]) -> None:
    """In Markdown, ready for the docs."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def conclude(tables: dict[str, list[dict[str, Any]]]) -> None:
    """Prints the tables, and exits with 1 if a row's verdict is a miss."""
    for title, rows in tables.items():
        if rows:
            print(f"{title.capitalize()}:")
            print_table(rows)
    sys.exit(int(any(row.get("verdict") == MISSED for rows in tables.values() for row in rows)))


def save_json(folder: Path, name: str, contents: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(contents, indent=1) + "\n")


def figure(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    pyplot.rcParams.update({"axes.grid": True, "grid.alpha": 0.3, "axes.titlesize": 11})
    size = (4.6 * columns, 3.7 * rows + 0.4)
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)


def plain_ticks(*logarithmic_axes: Any) -> None:
    for axis in logarithmic_axes:
        axis.get_major_locator().set_params(subs=(1, 2, 5))
        axis.set_major_formatter("{x:,.0f}")
        axis.set_minor_formatter("")


def save_figure(drawing: Any, folder: Path, name: str, legend_columns: int = 0) -> None:
    if legend_columns:
        entries = {}
        for axes in drawing.axes:
            handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        drawing.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=legend_columns)
    folder.mkdir(parents=True, exist_ok=True)
    drawing.savefig(folder / f"{name}.png", dpi=90)
