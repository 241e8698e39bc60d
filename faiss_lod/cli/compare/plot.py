"""Recall against speed, drawn with matplotlib."""

from pathlib import Path

from ..errors import CommandError
from ..files import check_writable
from .report import Comparison, setting

_SUFFIXES = (".png", ".svg", ".pdf")
# Okabe and Ito's colours, which colour-blind readers can tell apart; the markers serve in print.
_STYLES = (("#D55E00", "o"), ("#0072B2", "s"), ("#009E73", "^"), ("#555555", "D"))


def check(path: Path) -> None:
    """Fail now, and not after minutes of measuring."""
    if path.suffix.lower() not in _SUFFIXES:
        raise CommandError(f"--plot {path} must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path, "--plot")
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise CommandError(f"--plot needs matplotlib ({error}); run: pip install 'faiss-lod[plot]'") from error


def draw(comparison: Comparison, path: Path) -> None:
    # A bare Figure needs no display and leaves pyplot's state alone.
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    for entry, (colour, marker) in zip(comparison.entries, _STYLES, strict=True):
        recalls = [point.recall for point in entry.curve]
        speeds = [point.queries_per_second for point in entry.curve]
        label = f"{entry.contender.name} ({entry.contender.factory})"
        axes.plot(recalls, speeds, color=colour, marker=marker, markersize=5, label=label)
        axes.plot(entry.point.recall, entry.point.queries_per_second, "o", ms=13, mfc="none", mec=colour)

    work, k = comparison.work, comparison.k
    source = Path(work.source).name if work.source else "Synthetic data"
    count, d = work.database.shape
    probes = ", ".join(str(point.nprobe) for point in comparison.entries[0].curve)
    axes.set_title(f"{source}: {count:,} vectors of d={d}", pad=32, parse_math=False)
    details = f"{setting(comparison)}\nnprobe = {probes}; rings mark {comparison.plan.nprobe}"
    axes.text(0.5, 1.01, details, transform=axes.transAxes, ha="center", va="bottom", size=9)
    axes.set(xlabel=f"Recall {k}@{k}", ylabel="Queries a second", yscale="log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(path, dpi=150)
