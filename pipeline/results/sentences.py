"""A summary in words, for the screen and the report alike."""

from collections import Counter

from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import Duration, local_clock, roughly
from stagewatch.charts.core.wording import counted, listed
from stagewatch.charts.monitor.results import UNWATCHED
from stagewatch.pipeline.results.summary import LabelResult, Summary, Verdict

_UNWATCHED = "the plant was stopped, settling after a start or a change of mode, or in an unknown mode"
_MUCH_UNWATCHED = 0.1
UNWATCHED_REASONS = tuple("plant stopped" if name == "stopped" else name.replace("_", " ") for name in UNWATCHED)


def span(seconds: float) -> str:
    return f"{seconds:.2g} s" if 1 <= seconds < 2 else roughly(seconds * 1000)


def budget_period(summary: Summary) -> str:
    return str(Duration(round(summary.budget.false_alarm_every_seconds * 1000)))


def amount(number: float) -> str:
    """Two significant digits, without an exponent."""
    return f"{number:,.0f}" if number >= 10 else "under 0.001" if 0 < number < 0.001 else f"{number:.2g}"


def quantity(size: float, unit: str) -> str:
    """Such as `1,250 kg`: three significant digits."""
    return f"{float(f'{size:.3g}'):,.12g} {unit}".strip()


def signed(change: float, unit: str) -> str:
    return "+" * (change >= 0) + quantity(change, unit)


def episodes_sentence(summary: Summary) -> str:
    lines = f" on {len(summary.lines):,} lines" if len(summary.lines) > 1 else ""
    length = f"in {span(summary.steps * summary.period_seconds)} of data{lines}"
    counts = {"process": summary.process_episodes, "trend": summary.trend_episodes, "data": summary.data_episodes}
    told = ", ".join(counted(count, f"{category} episode") for category, count in counts.items() if count)
    return f"{' and '.join(told.rsplit(', ', 1)) or 'No alarms'} {length}."


def stray_labels(summary: Summary, zone: str = "UTC") -> str:
    """Which labels could not be judged, if any."""
    strays = [fault for fault in summary.labels.faults if fault.outcome == "no_data"] if summary.labels else []
    if not strays:
        return ""
    outside = f"{counted(len(strays), 'label')} fell outside the data"
    lines = [line.line for line in summary.lines]
    if unknown := sorted({fault.line for fault in strays} - set(lines)):
        named = listed([repr(line) if line != DEFAULT_LINE else "no line" for line in unknown])
        return f"{outside}, whose lines are {listed(lines)}; the labels name {named}."
    return f"{outside}, which runs from {local_clock(summary.start, zone)} to {local_clock(summary.end, zone)} {zone}."


def faults_sentence(verdict: Verdict) -> str:
    judged = verdict.found + verdict.missed
    if not judged:
        return "No labelled fault to judge by."
    found = f"Found {verdict.found:,} of {counted(judged, 'labelled fault')}"
    if verdict.median_delay_seconds is not None:
        found += f", with a {'median ' * (verdict.found > 1)}delay of {span(verdict.median_delay_seconds)}"
    if verdict.with_stage:
        found += f"; the right stage in {verdict.right_stage:,} of {verdict.with_stage:,}"
    flagged = f" On average {percent(verdict.mean_signal_share or 0)} of a fault's steps were flagged."
    unwatched = f" The line was not being watched for {verdict.unwatched:,} of the misses." * bool(verdict.unwatched)
    named = f" Taken for known faults: {verdict.right_name:,} rightly and {verdict.wrong_name:,} wrongly."
    return f"{found}.{named * bool(verdict.right_name or verdict.wrong_name)}{unwatched}{flagged}"


def budget_sentence(summary: Summary) -> str:
    budget = summary.budget
    if not any(line.watched_steps for line in summary.lines):
        return f"No step was watched: {_UNWATCHED} throughout."
    allows = f"one every {budget_period(summary)} allows {amount(budget.allowed)}"
    if budget.within_budget is None:
        advice = " Labels would tell false alarms from faults." if budget.unlabelled_episodes else ""
        if budget.too_many_alarms:
            advice = " If these were not real faults, the run is over budget; labels would tell."
        return f"For false alarms, the budget of {allows} in the {span(budget.healthy_seconds)} watched.{advice}"
    return (
        f"{counted(budget.unlabelled_episodes, 'false alarm')} in {span(budget.healthy_seconds)} outside the labels, "
        f"where {allows}: {budget_word(summary)}."
    )


def watched_sentence(summary: Summary) -> str:
    """The share of the steps that was watched, and that of the stages which stop by themselves, the least first."""
    stages = Counter[str]()
    for line in summary.lines:
        stages.update(line.stage_steps)
    own = [f"{name} {percent(steps / summary.steps)}" for name, steps in reversed(stages.most_common())]
    share = sum(line.watched_steps for line in summary.lines) / summary.steps
    return f"Watched {percent(share)} of the steps{f' ({listed(own)})' * bool(own)}."


def unwatched_sentence(summary: Summary) -> str:
    """Empty unless so much went unwatched that a quiet run would mislead."""
    share = 1 - sum(line.watched_steps for line in summary.lines) / summary.steps
    return f"{percent(share)} of the steps were not watched: {_UNWATCHED}." if share > _MUCH_UNWATCHED else ""


def budget_word(summary: Summary) -> str:
    return "over budget, for too long in alarm" if summary.budget.too_long_in_alarm else count_word(summary)


def count_word(summary: Summary) -> str:
    """The verdict on the number of false alarms alone."""
    budget = summary.budget
    if budget.too_many_alarms:
        return "over budget"
    if budget.unlabelled_episodes > budget.allowed:
        return "above budget, but within chance"
    return "few, but long" if budget.too_long_in_alarm else "within budget"


def healthy_time(summary: Summary) -> str:
    return "the time outside the labels" if summary.labels else "the watched time"


def time_in_alarm(summary: Summary) -> str:
    """Such as `in alarm 3% of the watched time, the longest episode for 20 min`. Empty if it never was."""
    budget = summary.budget
    if not budget.alarm_share:
        return ""
    longest = span(budget.longest_episode_seconds or 0)
    if summary.labels:
        longest += " of it"
    return f"in alarm {percent(budget.alarm_share)} of {healthy_time(summary)}, the longest episode for {longest}"


def is_wearing(summary: Summary) -> bool:
    """A trend is still moving at the end, or accepted changes have added up to one. Accepting sooner would hide it."""
    is_moving = any(each.variable.fault == "drift" for each in summary.wearing)
    return is_moving or bool(summary.trend_episodes and summary.accepted)


def advice(summary: Summary) -> str:
    """What to do about a run that was too long or too often in alarm. Empty for any other."""
    budget = summary.budget
    if not budget.too_long_in_alarm:
        if budget.within_budget is False:
            return (
                "Too many false alarms. Label any that were real faults. For the others, fit again with history that "
                "covers them, or give the sensors that they blame a `min_shift`."
            )
        return ""
    if (budget.alarm_share or 0) > (budget.allowed_alarm_share or 0):
        excess = f"at most {percent(budget.allowed_alarm_share or 0)} of the time is allowed"
    else:
        excess = f"an episode is allowed {span(budget.allowed_episode_seconds or 0)}"
    if is_wearing(summary):
        return (
            f"Too long in alarm: {excess}. The plant has moved away from its fitted level, so look at the trend "
            "episodes for wear before you change a setting."
        )
    remedy = "shorten `accept_after`" if summary.accepted else "set `accept_after` if it has moved for good"
    return (
        f"Too long in alarm: {excess}. If the faults were real, label them. If the plant was running normally, "
        f"fit again with history that covers it, name what drives it under `inputs`, or {remedy}."
    )


def accepted_sentence(summary: Summary) -> str:
    count = summary.episodes_by_reason.get("accepted")
    return f"{counted(count, 'lasting change')} became the new normal." if count else ""


def wearing_sentence(summary: Summary, zone: str = "UTC") -> str:
    """The sensors that end the run away from their fitted levels, those that will reach a limit soonest first."""
    moved, several = {line.line: line.moved for line in summary.lines}, len(summary.lines) > 1
    lines = Counter(each.variable.name for each in summary.wearing if not each.variable.forecast)
    parts: dict[str, None] = {}
    for each in sorted(summary.wearing, key=lambda each: getattr(each.variable.forecast, "time", "~")):
        name, forecast = each.variable.name, each.variable.forecast
        if not forecast and lines[name] > 1:
            parts[f"{name} on {lines[name]:,} lines"] = None
            continue
        size = signed(max(each.variable.shift, moved[each.line].get(name, 0), key=abs), each.variable.unit)
        reaches = f", at its limit by about {local_clock(forecast.time, zone)[:16]}" if forecast else ""
        parts[f"{name}{f' on {each.line}' * several} ({size}{reaches})"] = None
    return f"Away from the fitted level at the end: {listed(list(parts))}." if parts else ""


def accepted_faults(summary: Summary) -> str:
    """Warns of labelled faults that became the new normal, unless they are still told as wear."""
    worn = {(each.line, each.variable.name) for each in summary.wearing if each.variable.fault == "drift"}
    labelled = (change for change in summary.accepted if change.labelled)
    count = sum(worn.isdisjoint((change.line, own.name) for own in change.variables[:1]) for change in labelled)
    if not count:
        return ""
    return (
        f"{counted(count, 'episode')} of a labelled fault ended by being accepted. "
        "If such faults should stay in alarm until they are mended, lengthen `accept_after`."
    )


def outcome(fault: LabelResult) -> str:
    if fault.outcome == "found":
        if fault.right_name is False:
            return "wrong name"
        return "wrong stage" if fault.right_stage is False else "recognised" if fault.right_name else "found"
    if fault.outcome == "missed" and fault.unwatched:
        return f"not watched: {fault.unwatched}"
    if fault.outcome == "missed":
        return "missed (already in alarm)" if fault.already_in_alarm else "missed"
    return "no data"


def failures_first(faults: list[LabelResult]) -> list[LabelResult]:
    order = "missed", "found", "no_data"
    return sorted(faults, key=lambda fault: (order.index(fault.outcome), not is_wrong(fault)))


def is_wrong(fault: LabelResult) -> bool:
    return False in (fault.right_stage, fault.right_name)


def percent(share: float) -> str:
    """Rounded, but never to 0% or 100%."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "99.9%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.9 < share < 1 else f"{share:.0%}"
