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
from tomrl.belief import gap_counts, law_file, laws, scoring
from tomrl.belief.options import MAX_GAP, Monitoring
from tomrl.belief.token_log import TokenLog, read_token_log
from tomrl.commands.runs.folders import PathLike, claim_results
from tomrl.errors import InputError, NumericalError
from tomrl.files import atomic
from tomrl.files.names import MONITOR, REPORT
from tomrl.files.paths import local_path

BELIEF = "belief.csv"
_LEAST_LOOKS = 10
_RARE = 0.002  # The chance that missed tokens alone give a silence that is taken for a gap.

_log = logging.getLogger(__name__)


@single_precision()
def monitor(log: PathLike, out: PathLike, **settings: Any) -> dict[str, Any]:
    """Learns a supervisor's gap law from a log of its tokens.

    Args:
      log: A CSV file of `step,token`, or of the times at which tokens arrived.
      out: The folder for the results.
      **settings: The flags of `tomrl monitor`, as keywords.

    Returns:
      What `monitor.json` holds.
    """
    path, folder = local_path(log, "log"), local_path(out, "out")
    chosen = Monitoring.create(settings)
    record = read_token_log(path, chosen.dt, "dt" in settings)
    try:
        _check(record, chosen)
    except InputError as error:
        raise InputError(f"{path} {error} {record.account['reading']}") from None
    episodes = record.starts[1:].tobytes()
    digest = hashlib.sha256(record.tokens.tobytes() + episodes).hexdigest()[:16]
    request = dataclasses.asdict(chosen) | {"tokens": digest, "first_step": record.first}
    with claim_results(folder, request, [MONITOR, BELIEF, REPORT]):
        _log.info("%s", record.account["reading"])

        from tomrl.reports import monitor_page

        belief, document = fit(record.tokens, chosen, record.starts.tolist())
        forecast, arrived = _token_forecast(belief, record, chosen)
        reliability = scoring.reliability(forecast, arrived)
        document |= {
            "step_seconds": record.step_seconds,
            "step_assumed": bool(record.step_seconds) and "dt" not in settings,
            "steps": len(belief),
            "tokens": int(record.tokens.sum()),
            "episodes": len(record.starts),
            "token_gain": scoring.gain(forecast, arrived),
            "token_calibration_error": reliability.error,
            **record.account,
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
    from tomrl.belief import hazard, log_fit
    from tomrl.belief.renewal import make_channel
    from tomrl.training import devices

    devices.start()
    channel, extra = make_channel(chosen), {}
    stretches = gap_counts.latest_stretches(tokens, starts, chosen.window)
    between, unfinished = gap_counts.silences(stretches)
    silences = np.concatenate([between, unfinished + 1])
    size = max(chosen.max_gap, _room_for(_longest_gap(silences, chosen)))
    if chosen.model == "hazard":
        belief, start = log_fit.follow_hazard(tokens, channel, size, chosen.window, starts)
    else:
        sizes = size, chosen.window
        belief, kernel = log_fit.follow_lstm(tokens, channel, *sizes, chosen.seed, starts)
        start, extra = hazard.flat_hazard(size), {"delay_kernel": kernel.tolist()}
    if not np.isfinite(belief).all():
        raise NumericalError("the belief is not finite, so nothing is written")
    if (chosen.hit_rate, chosen.false_rate, chosen.delay_spread) == (1, 0, 0):
        found = gap_counts.fit(between, unfinished)
    else:
        found = _noisy_law(stretches, silences, start, chosen)
    head = {"format": law_file.FORMAT, "model": chosen.model, "mean_gap": found.law.mean}
    return belief, head | law_file.to_document(found.law) | gap_counts.uncertainty(found) | extra


def _room_for(gap: float) -> int:
    """A power of two, so that few sizes are ever compiled."""
    return int(min(2 ** math.ceil(math.log2(max(gap, 1))), MAX_GAP))


def _in_a_row(silences: NDArray[np.intp], chosen: Monitoring) -> float:
    """The most tokens that chance would have missed in a row, in a log of so many silences."""
    return 0 if chosen.hit_rate == 1 else math.log(_RARE / len(silences), 1 - chosen.hit_rate)


def _longest_gap(silences: NDArray[np.intp], chosen: Monitoring) -> float:
    """The log's longest gap is at least this, given that a silence may span missed tokens."""
    longest = silences.max() - chosen.delay_spread
    one = (
        longest / (1 + _in_a_row(silences, chosen)),
        np.quantile(silences, 0.9) * chosen.hit_rate,
    )
    return float(max(one))


def _noisy_law(
    stretches: list[NDArray[np.bool_]], silences: NDArray[np.intp], start: Any, chosen: Monitoring
) -> gap_counts.Fit:
    """Its range holds every silence, and grows further while the law reaches the end of it."""
    from tomrl.belief import hazard, noisy_fit
    from tomrl.belief.renewal import make_channel

    size = max(start.size, _room_for(silences.max()))
    while True:
        start = start if start.size == size else hazard.flat_hazard(size)
        found = noisy_fit.fit_law(stretches, make_channel(chosen), start)
        if (law := found.law).longest < size or size == MAX_GAP:
            break
        size = _room_for(size + 1)
    # The fit may smooth a lone long gap away. It gets its share of the log back.
    explained = law.longest + chosen.delay_spread + _in_a_row(silences, chosen) * law.mean
    if (rare := silences[silences > explained]).max(initial=0) > MAX_GAP:
        raise InputError(f"the log {_too_long(rare.max())}")
    share = np.bincount(rare, minlength=MAX_GAP + 1)[1:] * chosen.hit_rate / len(silences)
    chance = (1 - share.sum()) * law.dense(MAX_GAP) + share
    return found._replace(law=laws.tabulated(range(1, MAX_GAP + 1), chance))


def _too_long(silence: int, where: str = "") -> str:
    return (
        f"has a silence of {silence:,} steps{where}, and a gap is at most {MAX_GAP:,}. If that is "
        "a break in the log, number its parts in a column headed episode. Otherwise, if the log "
        "holds times, raise --dt or state their unit."
    )


def _check(record: TokenLog, chosen: Monitoring) -> None:
    tokens = record.tokens
    stretches = gap_counts.latest_stretches(tokens, record.starts.tolist(), chosen.window)
    steps, count = sum(map(len, stretches)), int(tokens[-chosen.window :].sum())
    false = chosen.false_rate * steps
    if count - false < _LEAST_LOOKS + 2 * np.sqrt(false) or steps <= 2 * chosen.latest:
        chance = f", of which --false_rate explains about {false:.0f}" if false else ""
        raise InputError(
            f"has too few tokens to fit: {count} in {steps:,} steps{chance}. It needs at least "
            f"{_LEAST_LOOKS} more than chance explains."
        )
    between, unfinished = gap_counts.silences(stretches)
    if len(between) < _LEAST_LOOKS - 1:
        raise InputError(f"has only {len(between)} gaps between two tokens of one episode.")
    if _longest_gap(silences := np.concatenate([between, unfinished + 1]), chosen) > MAX_GAP:
        heard = np.flatnonzero(tokens)[-count:]
        ends = np.append(record.starts[1:], len(tokens))[record.episode[heard]]
        last = heard[np.argmax(np.minimum(np.append(heard[1:], len(tokens)), ends) - heard)]
        raise InputError(_too_long(silences.max(), f" from step {record.steps[last]:,}"))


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
    atomic.write_json(folder / MONITOR, document)
    atomic.write_csv(folder / BELIEF, list(columns), zip(*columns.values(), strict=True))
