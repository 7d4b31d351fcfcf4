"""The parts of a page that needs no other file. Every function escapes the text it is given."""

import base64
import functools
import io
from collections.abc import Callable, Sequence
from html import escape
from importlib import resources
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

F = TypeVar("F", bound=Callable[..., str | list[str]])

# Colours that stay apart under the common kinds of colour blindness.
AGENT, REFERENCE, LOOK, GOAL = "#d55e00", "#0072b2", "#1a1a1a", "#009e73"
WATER, SOLID, GOAL_AREA = "#e8f3fa", "#8a96a0", "#8fd4c1"
MARKERS = "oXs^v<>DPhd*pH"
_MANY = (LOOK, SOLID, "#e69f00", REFERENCE, GOAL, "#cc79a7", "#56b4e9", "#882255", "#999933")


def document(title: str, parts: Sequence[str]) -> str:
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{style}</style>'
        f"</head><body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def verdict(text: str, good: bool) -> str:
    return f'<p class="{"good" if good else "bad"}">{escape(text)}</p>'


def opening(sentences: Sequence[str], verdict: str) -> str:
    """A sentence a line, in the colour of the `verdict`."""
    lines = " ".join(f"<span>{escape(sentence)}</span>" for sentence in sentences)
    colour = {"met": "good", "missed": "bad"}.get(verdict, "unsure")
    return f'<p class="opening {colour}">{lines}</p>'


def figures(pictures: Sequence[str]) -> str:
    """Side by side where there is room."""
    return f'<div class="figures">{"".join(pictures)}</div>'


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    ]
    return '<div class="table"><table>' + "\n".join(lines) + "</table></div>"


def drawing(draw: F) -> F:
    """For a function that gives a figure's markup, or a list of them.

    Without matplotlib it gives none, so that a run on a bare image still ends with its report.
    """

    @functools.wraps(draw)
    def drawn(*given: Any) -> str | list[str]:
        try:
            import matplotlib  # noqa: F401
        except ImportError:
            note = paragraph("A figure is left out, as matplotlib is not installed.")
            return note if draw.__annotations__["return"] is str else [note]
        return draw(*given)

    return cast(F, drawn)


def new_figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(9.5, height), layout="constrained")


def panel(height: float = 3.2, rows: int = 1) -> tuple["Figure", Any]:
    """A figure so narrow that its text can be read on a phone, and its axes or their `rows`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8, height), dpi=200, layout="constrained")
    return figure, figure.subplots(rows, sharex=True)


def legend(figure: "Figure") -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    named = dict(zip(labels, handles, strict=True))
    style: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handlelength": 1.4}
    longest = max(map(len, named))
    columns = 3 if longest < 16 else 2 if longest < 26 else 1
    figure.legend(named.values(), named.keys(), loc="outside upper center", ncols=columns, **style)


def line_style(method: str, number: int) -> dict[str, Any]:
    """For the method at that place among many. Ours stands out."""
    if method == "tom":
        return {"color": AGENT, "linewidth": 2.2, "zorder": 3}
    return {"color": _MANY[number % len(_MANY)], "linewidth": 1.0}


def png(figure: "Figure") -> bytes:
    return _saved(figure, format="png", dpi=max(figure.dpi, 140), metadata={"Software": None})


def pdf(figure: "Figure") -> bytes:
    """With TrueType fonts, as many publishers refuse matplotlib's usual Type 3."""
    import matplotlib

    with matplotlib.rc_context({"pdf.fonttype": 42}):
        return _saved(figure, format="pdf", metadata={"CreationDate": None})


def _saved(figure: "Figure", **options: Any) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(image := io.BytesIO(), **options)
    return image.getvalue()


def picture(figure: "Figure", caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png(figure)).decode()
    return captioned(f'<img src="{source}" alt="{escape(caption)}">', caption)


def captioned(markup: str, caption: str) -> str:
    return f"<figure>{markup}<figcaption>{escape(caption)}</figcaption></figure>"
