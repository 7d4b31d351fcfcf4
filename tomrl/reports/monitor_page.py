"""The `report.html` of `monitor`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomrl.belief.scoring import Reliability
from tomrl.belief.token_log import TokenLog
from tomrl.files import page
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.reports import wording


def render(
    name: str, results: wording.Results, log: TokenLog, belief: NDArray[Any], fit: Reliability
) -> str:
    parts = [
        page.verdict(wording.monitor_sentence(results), results["token_gain"] > 0),
        page.heading("The law"),
        page.picture(_law(results), "The law that the age filter's likelihood fits to the log."),
        page.heading("The belief"),
        page.picture(
            _belief(log, belief, max(200, int(12 * results["mean_gap"]))),
            "The probability of a look at the start of the log, with nothing learned, and at its "
            "end. Each value uses only the tokens that had arrived.",
        ),
        page.heading("Reliability"),
        page.picture(
            _reliability(fit),
            "The log shows tokens, not looks, so the belief is checked on the tokens that it "
            "implies, over the second half. Bars are two standard errors.",
        ),
    ]
    return page.document(f"When the supervisor of {name} looks", parts)


def _law(results: wording.Results) -> Figure:
    figure = page.new_figure(3)
    axes = figure.subplots()
    axes.bar(results["gaps"], results["probability"], color=REFERENCE)
    axes.set(xlabel="gap (steps)", ylabel="probability", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _belief(log: TokenLog, belief: NDArray[Any], length: int) -> Figure:
    figure, steps = page.new_figure(4), log.first + np.arange(len(belief))
    for axes, part in zip(figure.subplots(2), (slice(length), slice(-length, None)), strict=True):
        arrivals = steps[part][log.tokens[part]]
        axes.plot(steps[part], belief[part], color=REFERENCE, drawstyle="steps-mid", label="belief")
        axes.plot(arrivals, np.full(len(arrivals), 1.05), "v", color=AGENT, label="token")
        axes.set(ylabel="belief", xlabel="step", ylim=(0, 1.1))
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def _reliability(fit: Reliability) -> Figure:
    figure = page.new_figure(4.2)
    axes = figure.subplots()
    error = 2 * np.sqrt(fit.forecast * (1 - fit.forecast) / fit.size)
    axes.plot([0, 1], [0, 1], color=LOOK, linestyle=":")
    axes.errorbar(fit.forecast, fit.frequency, error, fmt="o", color=REFERENCE)
    axes.set(xlabel="predicted P(token)", ylabel="share of steps with a token", aspect="equal")
    return figure
