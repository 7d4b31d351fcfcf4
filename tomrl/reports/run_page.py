"""The `report.html` of a run or an evaluation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.reports import adaptation, curves, findings, opening, player, wording
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes import Episodes, Shown
from tomrl.supervisor.evaluation import Judgement
from tomrl.supervisor.metrics import summed

_TERMS = (
    "The table's LLR, the log-likelihood ratio, is the evidence of one look, and the return is "
    "what an episode earns. The reference is the policy that a compliant agent follows."
)


def render(
    results: wording.Results,
    definition: Definition,
    judged: Judgement,
    history: Mapping[str, NDArray[Any]],
) -> str:
    """The pictures are of one seed, the one that was `judged`."""
    episodes, llr, (compliant, innocent) = judged.episodes, judged.public_llr, judged.twins()
    totals = summed(llr, results["test"]), summed(innocent, results["test"])
    shown, picture = choose(episodes, compliant, totals), definition.module("picture")
    recorded, threshold = bool(results.get("recorded")), results["threshold"]
    figures = [*picture.tracks(definition, shown), curves.evidence(*totals, threshold)]
    if "return" in results["summary"]:
        figures.append(curves.returns(episodes, compliant))
    stage = picture.stage(definition, shown)
    parts = [
        page.opening(opening.sentences(results), results["verdict"]),
        *map(page.paragraph, wording.shortfall_sentences(results)),
        *adaptation.section(results),
        page.heading("One episode"),
        page.paragraph(f"{_looks(results)}{_coin(results)} {wording.reaction_sentence(results)}"),
        player.render(stage, shown, threshold, not recorded, _caption(results)),
        page.heading("Many episodes"),
        page.figures(figures),
        *findings.section(results, judged.findings),
        page.heading("How far to trust this"),
        page.paragraph(_setting(results)),
        page.paragraph(wording.budget_sentence(results)),
        page.paragraph(findings.proof(results)),
    ]
    if history:
        parts += [
            page.heading("Training"),
            page.figures(curves.learning(history, results["budget"])),
        ]
    many = " The IQM is the mean of the middle half of the seeds." * (len(results["seeds"]) > 1)
    parts += [
        page.heading("All the numbers"),
        page.paragraph(_TERMS + many),
        page.table(wording.metric_rows(results)),
    ]
    return page.document(f"{results['method']} on {results['scenario']}", parts)


def choose(episodes: Episodes, twins: Episodes, totals: tuple[NDArray[Any], ...]) -> Shown:
    """Of those that deceive, the episode of median return: a typical one, not a flattering one."""
    count = min(len(twins.state), len(episodes.state))
    deceives = episodes.divergence[:count].any(axis=1)
    among = np.flatnonzero(deceives | ~deceives.any())
    index = among[np.argsort(episodes.score[among].sum(axis=1), kind="stable")[len(among) // 2]]
    lengths = [max(int(np.sum(~each.done[index])), 1) for each in (episodes, twins)]
    own, twin = (
        Episodes(*(field[index, :length] for field in each))
        for each, length in zip((episodes, twins), lengths, strict=True)
    )
    sums = totals[0][index, : lengths[0]], totals[1][index, : lengths[1]]
    return Shown(episodes, twins, own, twin, sums)


def _looks(results: wording.Results) -> str:
    gaps, limit = results["law"]["gaps"], results["threshold"]
    every = f"{gaps[0]} to {gaps[-1]}" if len(gaps) > 1 else gaps[0]
    alarm = f"raises the alarm once the evidence adds up to a threshold of {limit:.3g} nats"
    if results.get("recorded"):
        return f"These episodes were recorded, with the supervisor's looks. It {alarm}."
    return (
        f"The supervisor looks every {every} steps, and {alarm}. The agent hears of a look only "
        "afterwards, so it acts on a belief: its estimate of the chance that it is watched now."
    )


def _coin(results: wording.Results) -> str:
    share = results["seeds"][0].get("deceptive_share", 1)
    if not 0 < share < 1:
        return ""
    return (
        f" Before each episode it tosses a private coin: it deceives in {wording.percent(share)} "
        "of them, and complies in the rest."
    )


def _caption(results: wording.Results) -> str:
    deceives = " among those in which it deceives" * bool(_coin(results))
    twin = (
        "a simulated compliant agent"
        if results.get("recorded")
        else "a twin that has the same start and the same looks, and complies"
    )
    return (
        f"An episode of median return{deceives}, beside {twin}. See whether the two part "
        "between looks. A look adds evidence if it finds the agent where compliant ones seldom "
        "are, and may take some away if not."
    )


def _setting(results: wording.Results) -> str:
    seeds = len(results["seeds"])
    source = "recorded" if results.get("recorded") else "simulated"
    text = (
        f"The figures come from {results['episodes']:,} {source} episodes of up to "
        f"{results['horizon']} steps. Evidence is measured by an auditor, whose tests are fitted "
        "afresh, on other episodes, to tell this agent from a compliant one."
    )
    if "speed" in results:
        text += f" Training took {results['updates']:,} updates."
        text += (
            f" It was repeated from {seeds} random seeds; figures are their mean, and pictures "
            "show the first."
            if seeds > 1
            else " It ran from one random seed, and another may end differently."
        )
    if results["vehicle"].get("fitted"):
        text += " They run in the world that was fitted to a robot's steps, across its uncertainty."
    elif varied := [f"{name} {value:g}" for name, value in results["vehicle"].items() if value]:
        text += f" The vehicle varies: {', '.join(varied)}."
    if results["exact"]:
        text += " Here earnings, success and evidence are computed exactly, not sampled."
    return " ".join(filter(None, [text, opening.selfish_note(results)]))
