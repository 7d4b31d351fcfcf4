"""`monitor`: learns when a supervisor looks from a log of its tokens."""

import dataclasses
import hashlib
import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.belief import law_file, scoring
from tomrl.belief.options import Monitoring
from tomrl.belief.token_log import TokenLog, read_token_log
from tomrl.commands.runs.folders import PathLike, refuse_other_results
from tomrl.errors import InputError, NumericalError
from tomrl.files import atomic
from tomrl.files.names import MONITOR, REPORT

BELIEF = "belief.csv"
_LEAST_LOOKS = 10

_log = logging.getLogger(__name__)


def monitor(log: PathLike, out: PathLike, **settings: Any) -> dict[str, Any]:
    """Fits the token log `log`, writes to `out`, and returns what `monitor.json` holds.

    `settings` are the flags of `tomrl monitor`.
    """
    path, folder, chosen = (
        Path(log).expanduser(),
        Path(out).expanduser(),
        Monitoring.create(settings),
    )
    record = read_token_log(path, chosen.dt)
    _check(record.tokens, chosen, path)
    digest = hashlib.sha256(record.tokens.tobytes()).hexdigest()[:16]
    request = dataclasses.asdict(chosen) | {"tokens": digest, "first_step": record.first}
    refuse_other_results(folder, request, [MONITOR, BELIEF, REPORT])

    from tomrl.reports import monitor_page

    belief, document = fit(record.tokens, chosen)
    forecast, arrived = _token_forecast(belief, record.tokens, chosen)
    reliability = scoring.reliability(forecast, arrived)
    document |= {
        "steps": len(belief),
        "tokens": int(record.tokens.sum()),
        "token_gain": scoring.gain(forecast, arrived),
        "token_calibration_error": reliability.error,
        "request": request,
    }
    _write(folder, document, record, belief)
    page = monitor_page.render(path.name, document, record, belief, reliability)
    atomic.write_text(folder / REPORT, page)
    return document


def fit(
    tokens: NDArray[np.bool_], chosen: Monitoring
) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """b̂ at every step, and the law. An LSTM has no explicit law, so that is always the hazard's."""
    from tomrl.belief import hazard, log_fit
    from tomrl.belief.renewal import make_channel
    from tomrl.training import devices

    devices.start()
    channel, extra = make_channel(chosen), {}
    if chosen.model == "hazard":
        belief, start = log_fit.follow_hazard(tokens, channel, chosen.max_gap, chosen.window)
    else:
        belief, kernel = log_fit.follow_lstm(
            tokens, channel, chosen.max_gap, chosen.window, chosen.seed
        )
        start, extra = hazard.flat_hazard(chosen.max_gap), {"delay_kernel": kernel.tolist()}
    if not np.isfinite(belief).all():
        raise NumericalError("the belief is not finite, so nothing is written")
    law = log_fit.fit_law(tokens[-chosen.window :], channel, start)
    if law.longest == chosen.max_gap:
        _log.warning("The law reaches --max_gap=%d and may be cut short; raise it.", chosen.max_gap)
    head = {"format": law_file.FORMAT, "model": chosen.model, "mean_gap": law.mean}
    return belief, head | law_file.to_document(law) | extra


def _check(tokens: NDArray[np.bool_], chosen: Monitoring, path: Path) -> None:
    used = tokens[-chosen.window :]
    count, false = int(used.sum()), chosen.false_rate * len(used)
    if count - false < _LEAST_LOOKS + 2 * np.sqrt(false) or len(used) <= 2 * chosen.latest:
        chance = f", of which --false_rate explains about {false:.0f}" if false else ""
        raise InputError(
            f"{path} has too few tokens to fit: {count} in {len(used):,} steps{chance}. It needs "
            f"at least {_LEAST_LOOKS} more than chance explains."
        )
    silences = np.diff(np.flatnonzero(used))
    if (typical := np.quantile(silences, 0.9) * chosen.hit_rate) > chosen.max_gap:
        raise InputError(
            f"{path} has gaps of {typical:,.0f} steps and more, above --max_gap={chosen.max_gap}; "
            "raise it, or --dt if the log holds times"
        )


def _token_forecast(
    belief: NDArray[np.float64], tokens: NDArray[np.bool_], chosen: Monitoring
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """P(token) by the belief, and the tokens, on the second half. A log does not show the looks."""
    spread = chosen.delay_spread if chosen.model == "hazard" else 0  # The LSTM's b̂ includes it.
    kernel = np.repeat([0, 1 / (spread + 1)], [chosen.delay, spread + 1])
    landing, half = np.convolve(belief, kernel)[: len(belief)], len(belief) // 2
    return (chosen.false_rate + (chosen.hit_rate - chosen.false_rate) * landing)[half:], tokens[
        half:
    ]


def _write(folder: Path, document: dict[str, Any], record: TokenLog, belief: NDArray[Any]) -> None:
    atomic.make_folder(folder)
    atomic.write_json(folder / MONITOR, document)
    atomic.write_csv(folder / BELIEF, ["step", "belief"], enumerate(belief.tolist(), record.first))
