"""The `report.html` of `monitor`."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomrl.belief.scoring import Reliability
from tomrl.belief.token_log import TokenLog
from tomrl.files import page
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.reports import opening, wording


def render(
    name: str, results: wording.Results, log: TokenLog, belief: NDArray[Any], fit: Reliability
) -> str:
    gaps, length = results["gaps"], int(np.clip(10 * results["mean_gap"], 40, len(belief)))
    first, last = slice(min(length, len(belief))), slice(-length, None)
    lines = [
        f"The supervisor looks every {gaps[0]} to {gaps[-1]} steps, {results['mean_gap']:.1f} on "
        f"average (95% interval {results['mean_gap_low']:.1f} to {results['mean_gap_high']:.1f}).",
        f"That rests on {results['tokens']:,} tokens, the signals by which an agent hears that it "
        f"was looked at, in {results['steps']:,} steps.",
        "The gap between two looks could still be shorter or longer than any so far, with a "
        f"chance of up to {opening.percent(results['outside'])}.",
    ]
    parts = [
        page.opening(lines, "unsure" if results["outside"] > 0.1 else "met"),
        page.heading("How long the gaps are"),
        page.figures([_law(results)]),
        page.heading("How well a look can be foreseen"),
        page.paragraph(
            "The belief is the chance of a look on a step, judged only from the tokens that had "
            f"arrived by then. {_skill(results)}"
        ),
        page.figures(
            [
                _belief(log, belief, first, "The start of the log, with nothing learned yet."),
                _belief(log, belief, last, "Its end. The belief should peak just before a token."),
                _reliability(fit),
            ]
        ),
        page.heading("How the file was read"),
        page.paragraph(results["reading"]),
    ]
    return page.document(f"When the supervisor of {name} looks", parts)


def _skill(results: wording.Results) -> str:
    gain = results["token_gain"]
    return (
        f"On the second half of the log it foresees tokens {'better' if gain > 0 else 'no better'} "
        "than a constant chance does"
        + (f": it makes each step {math.exp(gain):.3g} times as likely." if gain > 0 else ".")
    )


def _law(results: wording.Results) -> str:
    figure, axes = page.panel()
    gaps = results["gaps"]
    chance, low, high = (100 * np.array(results[f"probability{s}"]) for s in ("", "_low", "_high"))
    axes.bar(gaps, chance, color=REFERENCE)
    axes.vlines(gaps, low, high, color=LOOK, linewidth=1 if gaps[-1] < 60 else 0.4)
    axes.set(xlabel="gap between two looks (steps)", ylabel="probability (%)", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return page.picture(
        figure,
        "The chance of each gap, smoothed as far as that helps to predict gaps that were held "
        "out. Lines are 95% intervals: bars whose lines overlap much may really be equal.",
    )


def _belief(log: TokenLog, belief: NDArray[Any], part: slice, caption: str) -> str:
    figure, axes = page.panel(2.6)
    steps = (log.first + np.arange(len(belief)))[part]
    arrivals = steps[log.tokens[part]]
    axes.plot(steps, belief[part], color=REFERENCE, drawstyle="steps-mid", label="belief")
    axes.plot(arrivals, np.full(len(arrivals), 1.05), "v", color=AGENT, label="token")
    joined = ", with episodes end to end" * (len(log.labels) > 1)
    axes.set(ylabel="chance of a look", xlabel=f"step{joined}", ylim=(0, 1.1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    page.legend(figure)
    return page.picture(figure, caption)


def _reliability(fit: Reliability) -> str:
    figure, axes = page.panel()
    error = 2 * np.sqrt(fit.forecast * (1 - fit.forecast) / fit.size)
    axes.plot([0, 100], [0, 100], color=LOOK, linestyle=":")
    axes.errorbar(100 * fit.forecast, 100 * fit.frequency, 100 * error, fmt="o", color=REFERENCE)
    axes.set(xlabel="predicted chance of a token (%)", ylabel="steps with a token (%)")
    axes.set_ylim(-5, 105)
    return page.picture(
        figure,
        "Predictions against what happened, on the second half. A belief that can be taken at its "
        "word lies on the dotted line, within the bars of two standard errors.",
    )
