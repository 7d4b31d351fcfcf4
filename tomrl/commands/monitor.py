"""`monitor`: learns when a supervisor looks from a log of its tokens."""

import dataclasses
import hashlib
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.backend import single_precision
from tomrl.belief import gap_counts, law_file, scoring
from tomrl.belief.laws import GapLaw
from tomrl.belief.options import MAX_GAP, Monitoring
from tomrl.belief.token_log import TokenLog, read_token_log
from tomrl.commands.runs.folders import PathLike, refuse_other_results
from tomrl.errors import InputError, NumericalError
from tomrl.files import atomic
from tomrl.files.names import MONITOR, REPORT
from tomrl.files.paths import local_path

BELIEF = "belief.csv"
_LEAST_LOOKS = 10
_RARE = 0.01  # The chance that missed tokens alone give a silence that is warned of.
_LISTED = 100

_log = logging.getLogger(__name__)


@single_precision()
def monitor(log: PathLike, out: PathLike, **settings: Any) -> dict[str, Any]:
    """Fits the token log `log`, writes to `out`, and returns what `monitor.json` holds.

    `settings` are the flags of `tomrl monitor`.
    """
    path, folder = local_path(log, "log"), local_path(out, "out")
    chosen = Monitoring.create(settings)
    record = read_token_log(path, chosen.dt)
    starts = record.starts.tolist()
    try:
        _check(record.tokens, starts, chosen)
    except InputError as error:
        raise InputError(f"{path} {error} {record.summary}") from None
    episodes = record.starts[1:].tobytes()
    digest = hashlib.sha256(record.tokens.tobytes() + episodes).hexdigest()[:16]
    request = dataclasses.asdict(chosen) | {"tokens": digest, "first_step": record.first}
    refuse_other_results(folder, request, [MONITOR, BELIEF, REPORT])
    _log.info("%s", record.summary)

    from tomrl.reports import monitor_page

    belief, document = fit(record.tokens, chosen, starts)
    forecast, arrived = _token_forecast(belief, record, chosen)
    reliability = scoring.reliability(forecast, arrived)
    document |= {
        "steps": len(belief),
        "tokens": int(record.tokens.sum()),
        "episodes": len(starts),
        "token_gain": scoring.gain(forecast, arrived),
        "token_calibration_error": reliability.error,
        "request": request,
    }
    _write(folder, document, record, belief)
    page = monitor_page.render(path.name, document, record, belief, reliability)
    atomic.write_text(folder / REPORT, page)
    return document


def fit(
    tokens: NDArray[np.bool_], chosen: Monitoring, starts: Sequence[int] = (0,)
) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """b̂ at every step, and the law. An LSTM has no explicit law, and does not change it."""
    from tomrl.belief import hazard, log_fit, noisy_fit
    from tomrl.belief.renewal import make_channel
    from tomrl.training import devices

    devices.start()
    channel, extra = make_channel(chosen), {}
    sizes = chosen.max_gap, chosen.window
    if chosen.model == "hazard":
        belief, start = log_fit.follow_hazard(tokens, channel, *sizes, starts)
    else:
        belief, kernel = log_fit.follow_lstm(tokens, channel, *sizes, chosen.seed, starts)
        start, extra = hazard.flat_hazard(chosen.max_gap), {"delay_kernel": kernel.tolist()}
    if not np.isfinite(belief).all():
        raise NumericalError("the belief is not finite, so nothing is written")
    stretches = gap_counts.latest_stretches(tokens, starts, chosen.window)
    between, unfinished = gap_counts.silences(stretches)
    if (chosen.hit_rate, chosen.false_rate, chosen.delay_spread) == (1, 0, 0):
        found = gap_counts.fit(between[between <= chosen.max_gap], unfinished)
    else:
        found = noisy_fit.fit_law(stretches, channel, start)
        if found.law.longest == chosen.max_gap:
            _log.warning("The law reaches --max_gap=%d and may be cut short; raise it.", sizes[0])
    left_out = _unexplained(np.concatenate([between, unfinished + 1]), found.law, chosen)
    head = {"format": law_file.FORMAT, "model": chosen.model, "mean_gap": found.law.mean}
    head |= law_file.to_document(found.law) | gap_counts.uncertainty(found)
    return belief, head | {"gaps_left_out": left_out} | extra


def _unexplained(silences: NDArray[np.intp], law: GapLaw, chosen: Monitoring) -> list[int]:
    """Warns of the silences that the law cannot give, even with some tokens missed."""
    missed = 0 if chosen.hit_rate == 1 else math.log(_RARE / len(silences), 1 - chosen.hit_rate)
    longest = law.longest + chosen.delay_spread + missed * law.mean
    if not len(long := np.sort(silences[silences > longest])):
        return []
    lengths = f"{long[0]:,}" + f" to {long[-1]:,}" * bool(long[-1] > long[0])
    advice = "If the log has breaks, number its parts in a column headed episode."
    if chosen.max_gap < long[-1] <= MAX_GAP:
        advice = f"--max_gap={long[-1]} lets the law hold them. {advice}"
    _log.warning(
        "The law leaves out %d of %d gaps, of %s steps or more. %s",
        *(len(long), len(silences), lengths, advice),
    )
    return list(long[-_LISTED:].tolist())


def _check(tokens: NDArray[np.bool_], starts: Sequence[int], chosen: Monitoring) -> None:
    stretches = gap_counts.latest_stretches(tokens, starts, chosen.window)
    steps, count = sum(map(len, stretches)), int(tokens[-chosen.window :].sum())
    false = chosen.false_rate * steps
    if count - false < _LEAST_LOOKS + 2 * np.sqrt(false) or steps <= 2 * chosen.latest:
        chance = f", of which --false_rate explains about {false:.0f}" if false else ""
        raise InputError(
            f"has too few tokens to fit: {count} in {steps:,} steps{chance}. It needs at least "
            f"{_LEAST_LOOKS} more than chance explains."
        )
    if len(between := gap_counts.silences(stretches)[0]) < _LEAST_LOOKS - 1:
        raise InputError(f"has only {len(between)} gaps between two tokens of one episode.")
    if (typical := np.quantile(between, 0.9) * chosen.hit_rate) > chosen.max_gap:
        raise InputError(
            f"has gaps of {typical:,.0f} steps and more, above --max_gap={chosen.max_gap}; raise "
            "it, or --dt if the log holds times."
        )


def _token_forecast(
    belief: NDArray[np.float64], record: TokenLog, chosen: Monitoring
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """P(token) by the belief, and the tokens, on the second half. A log does not show the looks."""
    spread = chosen.delay_spread if chosen.model == "hazard" else 0  # The LSTM's b̂ includes it.
    kernel = np.repeat([0, 1 / (spread + 1)], [chosen.delay, spread + 1])
    landing, place = np.convolve(belief, kernel)[: len(belief)], np.arange(len(belief))
    # An episode's first tokens tell of looks from before it.
    scored = (place >= len(belief) // 2) & (place - record.starts[record.episode] >= chosen.delay)
    forecast = chosen.false_rate + (chosen.hit_rate - chosen.false_rate) * landing
    scored = scored if scored.any() else place >= len(belief) // 2
    return forecast[scored], record.tokens[scored]


def _write(folder: Path, document: dict[str, Any], record: TokenLog, belief: NDArray[Any]) -> None:
    columns = {"step": record.steps.tolist(), "belief": belief.tolist()}
    if len(record.labels) > 1:
        columns["episode"] = [record.labels[index] for index in record.episode]
    atomic.make_folder(folder)
    atomic.write_json(folder / MONITOR, document)
    atomic.write_csv(folder / BELIEF, list(columns), zip(*columns.values(), strict=True))
