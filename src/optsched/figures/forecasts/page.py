"""A result as one HTML file. It runs no script and fetches nothing."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from typing import get_args

from optsched import __version__, forecast
from optsched.cautions import Severity
from optsched.errors import InputError
from optsched.export import TrainerName, nearest_builtin
from optsched.figures.forecasts import summary
from optsched.figures.forecasts.evidence import backtest_panels, left_out
from optsched.figures.forecasts.panel import Panel, grid
from optsched.figures.forecasts.plots import panels_of
from optsched.files.display import Report, as_html, escape
from optsched.files.phrases import as_options
from optsched.forecast.form import Form
from optsched.forecast.results.base import Result

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LABELS = {Severity.REMARK: "Note", Severity.WARNING: "Warning", Severity.GRAVE: "Serious"}
_MOST_RUNS = 40


def page(result: Result) -> str:
    """The answer first, and then what it rests on."""
    with warnings.catch_warnings(action="ignore"):  # The result has them already.
        if isinstance(result, forecast.Plan):
            title, body = "A plan for a training run", list(_plan(result))
        elif isinstance(result, forecast.Status):
            title, body = "How training is going", list(_status(result))
        else:
            title = result.headline()
            body = [_text(result.report()), _figures(panels_of(result).own), _assumptions(result)]
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            *body,
            f"<footer>Made by optsched {__version__}. The loss measures how badly a model predicts "
            "its data. It is forecast here, and scores on other tasks are not.</footer>",
            "</body>\n</html>\n",
        ]
    )


def _plan(plan: forecast.Plan) -> Iterator[str]:
    panels, tested = panels_of(plan), left_out(plan.forecaster())
    yield _cards(summary.plan_cards(plan, tested))
    shown = [*panels.evidence, *backtest_panels(tested), *panels.more_evidence]
    yield from _evidence(plan.forecaster(), shown)
    yield "<h2>The alternatives, and what each costs</h2>"
    yield _figures(panels.own)
    yield _text(plan.report())
    yield _assumptions(plan)
    yield "<h2>Settings for your trainer</h2>"
    yield from _trainers(plan)


def _status(found: forecast.Status) -> Iterator[str]:
    panels = panels_of(found)
    yield _cards(summary.status_cards(found))
    yield "<h2>Each run, inside its forecast</h2>"
    yield _text(found.report()) * (len(found.runs) > 1)
    yield _figures(panels.own)
    yield from _evidence(found.fit, panels.evidence)
    yield _assumptions(found)


def _cards(cards: Iterable[summary.Card]) -> str:
    parts = [
        f'<section class="card {card.tone}"><h2>{escape(card.question)}</h2>'
        f'<p class="answer">{escape(card.answer)}</p>'
        f"{as_html(list(map(as_options, card.details)))}</section>"
        for card in cards
    ]
    return f'<div class="cards">{"".join(parts)}</div>'


def _evidence(fit: Form, panels: Sequence[Panel]) -> Iterator[str]:
    yield "<h2>The evidence</h2>"
    yield _figures(panels)
    if isinstance(fit, Result):
        yield _text(fit.report(), _MOST_RUNS)


def _assumptions(result: Result) -> str:
    items = [(_LABELS[each.severity], as_options(each)) for each in result.warnings]
    always = (
        "The run has the same architecture, data and kind of loss as the fitted runs, and does not "
        "break down on the way."
    )
    listed = "".join(
        f"<li><b>{label}.</b> {escape(text)}</li>" for label, text in [*items, ("Always", always)]
    )
    return f"<h2>What was assumed</h2><ul>{listed}</ul>"


def _trainers(plan: forecast.Plan) -> Iterator[str]:
    yield as_html(
        [
            "These are each trainer's nearest built-in settings. To follow the plan exactly, give "
            "its schedule file to one of optsched's adapters. The command optsched export prints "
            "these too, takes the options that they name, and with --fit says what each costs."
        ]
    )
    if getattr(plan, "is_relative", False):
        yield as_html(["The rates below are shares of a peak. Multiply them by your own."])
    if getattr(plan, "steps", True) is None:
        yield as_html(["The steps below are those of an assumed batch, as the runs state none."])
    for number, name in enumerate(get_args(TrainerName)):
        try:
            found = nearest_builtin(plan.schedule, name, decided=plan.record())
        except InputError as error:
            yield as_html([f"{name}: {as_options(str(error))}"])
            continue
        notes = [
            f"Its rates differ from the plan's by {found.typical_gap:.1%} of the peak on average."
        ]
        notes += [*found.notes, *(f"Not carried: {text}" for text in found.not_carried.values())]
        lines = "\n".join(map(escape, found.text.splitlines()))
        yield (
            f"<details{' open' * (number == 0)}><summary>{escape(found.trainer)}</summary>"
            f"<pre>{lines}</pre>{as_html(list(map(as_options, notes)))}</details>"
        )


def _text(report: Report, most_rows: int | None = None) -> str:
    plain = [as_options(part) if isinstance(part, str) else part for part in report]
    return f'<div class="text">{as_html(plain, most_rows=most_rows)}</div>'


def _figures(panels: Sequence[Panel]) -> str:
    """Each is a picture of its own, so that a narrow screen can stack them."""
    parts = []
    for panel in panels:
        picture = io.BytesIO()
        grid([panel]).savefig(picture, format="svg", metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
        parts.append(
            f'<figure><img src="{source}" alt="{escape(panel.title)}">'
            f"<figcaption>{escape(panel.caption)}</figcaption></figure>"
        )
    return f'<div class="figures">{"".join(parts)}</div>'
