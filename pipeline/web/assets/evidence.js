// One episode: what happened, what to do, its sensors against what was expected, and behind a click the statistics.

const CONTEXT_STEPS = 60;

function nextStep({ category, fault, stages, variables }, ended) {
  const [name, stage] = [variables[0]?.name, stages[0]?.name];
  const intended = "If the change was meant and will stay, accept it.";
  if (category === "trend") {
    if (ended) return `Find out what ended this trend, such as a cleaning or a repair in ${stage}. If nothing was done, keep an eye on ${name}.`;
    const when = variables.some(({ forecast }) => forecast) ? "before the earliest date of the forecast" : "at the next chance";
    return `Compare ${name} with a field reading. If it is right, plan to inspect ${stage} for wear or fouling ${when}. ${intended}`;
  }
  if (category === "data") {
    return name ? `Check the transmitter of ${some(variables.map((v) => v.name), 3)}, its wiring and its gateway. If it cannot be mended today, pause it.` : `Check the gateway and the topic that carry the readings of ${some(stages.map((s) => s.name), 3)}.`;
  }
  return {
    "unknown mode": `Check that ${name} is right. If it is, fit again with history that has this mode; until then the line is not watched in it.`,
    "unusual state": `Find out why ${name} is in this state. If that is in order, accept it.`,
    "sensor bias": `Compare ${name} with a field reading. If it is wrong, have it recalibrated, and pause it until then. If it has just been recalibrated, accept the change.`,
    spike: `Look in the logs of ${stage} for a trip or a switch at that moment. If spikes recur, check the wiring of ${name}.`,
    variance: `Look for a hunting loop or a sticking valve in ${stage}, and then for a loose connection to ${name}.`,
  }[faultName({ category, fault }, name)] ?? `Compare ${name} with a field reading. If it is right, find what changed in ${stage} at the onset, such as a set point, a valve or the feed. ${intended}`;
}

const hasSize = (record, variable) => Number.isFinite(variable.shift) && record.category !== "data" && variable.name !== DATA.modeTag && SENSORS.get(variable.name)?.kind !== "state";
const sizeText = (record, v) => (hasSize(record, v) ? `${v.fault === "variance" ? "noise " : ""}${signed(v.shift, v.name, v.unit)}` : "");
const findingText = (record, v) => `${sensorName(v.name)} ${faultName({ ...record, fault: v.fault }, v.name)} ${sizeText(record, v)}`.trim();

// What a record says that the one before it did not.
function news(record, before) {
  if (record.event === "cleared") return `Cleared: ${reasonName(record.reason)}`;
  const findings = (variables) => some(variables.map((variable) => findingText(record, variable)), 3);
  if (!before || before.event === "cleared") return `${before ? "Open again" : record.event === "raised" ? "Raised" : "Open"}: ${findings(record.variables) || faultName(record)}, ${record.severity} severity`;
  const [was, is] = [before, record].map(({ variables }) => new Map(variables.map((variable) => [variable.name, variable])));
  const [added, dropped] = [record.variables.filter(({ name }) => !was.has(name)), before.variables.filter(({ name }) => !is.has(name))];
  const changed = (what, old, now) => old !== now && `${what} ${now}, was ${old}`;
  const due = ({ forecast }) => (forecast ? stamp(Date.parse(forecast.time)).slice(0, 16) : "not in sight");
  const changes = [
    changed("the stage is now", before.stages[0]?.name, record.stages[0]?.name),
    added.length > 0 && `now also ${findings(added)}`,
    dropped.length > 0 && `no longer ${some(dropped.map(({ name }) => name), 3)}`,
    ...record.variables.filter(({ name }) => was.has(name)).slice(0, 3).flatMap((v) => {
      const old = was.get(v.name);
      return [
        changed(`${v.name} is now a`, ...[old, v].map(({ fault }) => faultName({ ...record, fault }, v.name))),
        changed(`${v.name} is now`, sizeText(before, old), sizeText(record, v)),
        changed(`${v.name} began at`, ...[old, v].map(({ onset }) => clock(Date.parse(onset)))),
        changed(`${v.name}'s limit is now`, due(old), due(v)),
      ];
    }),
    before.resembles?.name !== record.resembles?.name && (record.resembles ? `now looks like ${record.resembles.name}` : `no longer looks like ${before.resembles.name}`),
    changed("the severity is now", before.severity, record.severity),
  ].filter(Boolean).join("; ");
  return changes ? (changes.startsWith("the ") || changes.startsWith("no") ? sentence(changes) : changes) : `Same finding: ${record.message}`;
}

// The reading and what was expected, as of the record, beside the plot's heading.
function levelsText(record, variable, now, isPast) {
  if (!variable || !hasSize(record, variable)) return null;
  const { name, actual, expected, shift, rate, forecast } = variable;
  const part = (title, text) => element("span", {}, `${title} `, element("b", {}, text));
  return element("div", { class: "levels" },
    Number.isFinite(actual) && part("actual", level(actual, name, shift)),
    Number.isFinite(expected) && part("expected", level(expected, name, shift)),
    part("change", sizeText(record, variable)),
    Number.isFinite(rate) && variable.fault === "drift" && part("rate", `${signed(rate, name)} a day`),
    element("span", { class: "note" }, `at ${clock(Date.parse(record.time))}`),
    forecast && element(isPast ? "span" : "b", { class: "forecast" }, sentence(forecastText(forecast, name, now, isPast))));
}

// The whole episode, with room for a forecast, and the steps around its onset.
function episodeRanges(episode, record, now) {
  const [context, time] = [CONTEXT_STEPS * DATA.period, Date.parse(record.time)];
  const end = episode.cleared === null ? now : Math.min(now, episode.cleared + context);
  const from = record.began - Math.max(context, (end - record.began) / 5);
  const due = record.variables.flatMap(({ forecast }) => (forecast && episode.cleared === null ? [Date.parse(forecast.latest ?? forecast.time)] : []));
  const to = Math.max(end, time, ...due.map((at) => Math.min(at + (at - from) / 20, end + 2 * (end - from))));
  const isLong = to - from > 6 * context;
  return { whole: [from, to], onset: isLong && [record.began - context, Math.min(to, Math.max(record.began, Math.min(episode.raised, record.began + context)) + 2 * context)] };
}

// A slow trend may be older than any readings that are kept. Its records then show its course.
function toldLevels(records, name, series, [from, to]) {
  const isKept = (time) => series.some(({ first, last }) => time >= first * DATA.period && time <= (last + 1) * DATA.period);
  return records.filter(({ category, event }) => category === "trend" && event !== "cleared")
    .flatMap(({ time, variables }) => variables.filter((own) => own.name === name).map((own) => ({ ...own, time: Date.parse(time) })))
    .filter(({ time, actual }) => Number.isFinite(actual) && time >= from && time <= to && !isKept(time));
}

function residualPlot(node, series, variable, range) {
  const points = finestPoints(series.filter((own) => own.residuals), range);
  const residuals = { ...joined(unbroken(points, (p) => Number.isFinite(p.residual)), (p) => p.residual), name: "residual", mode: "lines", line: { color: COLOUR.ink, width: 0.8 } };
  const fitted = [...unpack(variable?.fitted ?? "", Float32Array)];
  const signature = { type: "scatter", name: "fitted signature", mode: "lines+markers", x: fitted.map((_, i) => variable.fittedFrom + i * DATA.period), y: fitted, line: { color: COLOUR.process, width: 3 }, marker: { size: 4 } };
  const shapes = [{ type: "rect", xref: "paper", x0: 0, x1: 1, y0: -BAND, y1: BAND, fillcolor: "#5d687424", line: { width: 0 }, layer: "below" }];
  return draw(node, [residuals, signature], { height: 150, margin: { ...MARGIN, t: 4, b: 40 }, shapes, xaxis: timeAxis(range, { nticks: 5 }), yaxis: axis({ fixedrange: true }) });
}

function statistics(episode, record, residuals) {
  const share = ({ share }) => (share === undefined ? "" : share < 0.01 ? "under 1%" : `${Math.round(100 * share)}%`);
  const charts = record.charts.map(({ name, statistic, limit }) => `${name} at ${digits(statistic)}, limit ${digits(limit)}`).join("; ");
  return element("details", { "data-id": "statistics", class: "statistics", ontoggle: () => redraw() }, element("summary", {}, "Statistics"),
    record.variables.length > 0 && table([
      { name: "Sensor", cell: (v) => sensorName(v.name), class: "first" }, { name: "Stage", cell: (v) => v.stage },
      { name: "Fault", cell: (v) => faultName({ ...record, fault: v.fault }, v.name) }, { name: "Moved from", cell: (v) => clock(Date.parse(v.onset)) },
      { name: "Size", cell: (v) => sizeText(record, v) }, record.variables.some(share) && { name: "Share of the evidence", cell: share },
    ], record.variables),
    factList([charts && ["Signalled by", charts], episode.peak >= 1 && ["Peak", `${multiple(episode.peak)} the limit`], record.runnerUp && ["Runner-up", record.runnerUp], record.resembles && [`Similarity to ${record.resembles.name}`, `${Math.round(100 * record.resembles.similarity)}%`], record.model && ["Model", record.model], ["Id", episode.id]]),
    residuals.length > 0 && note("Residuals in standard deviations, with the fault's fitted signature in orange. They settle once the monitor allows for the fault."),
    residuals.map((name) => element("figure", { "data-id": name }, element("figcaption", {}, sensorName(name)), plotNode(name))));
}

// `detail` holds the `records`, the place of the `main` one, how many were `skipped`, and perhaps operators' `acts`.
// `source` holds `now`, the time on the line; `readings(line, sensors, range)`, which gives each one's `series`, the
// line's `periods` and perhaps `notes`; and perhaps a `zoom`, a `name`, `actions` beside the heading, and the
// `sensorView` that plots other sensors.
async function drawEvidence(node, episode, detail, source) {
  const record = detail.records.find(({ time }) => time === place.record) ?? detail.records[detail.main];
  const isMain = record === detail.records[detail.main];
  const ranges = episodeRanges(episode, record, source.now);
  const range = parsedRange(source.zoom || "") ?? ranges.whole;
  const turn = (node.turn = {});
  const { series, periods, notes = [] } = await source.readings(episode.line, record.plotted, range);
  if (node.turn !== turn) return;
  const variable = (name) => record.variables.find((own) => own.name === name);
  const here = (change) => ({ episode: episode.id, label: null, ...change });
  const residuals = record.plotted.filter((_, i) => episode.category === "process" && series[i].some((own) => own.residuals));
  const told = record.plotted.map((name, i) => toldLevels(detail.records, name, series[i], range));
  const stages = record.stages.map(({ name }) => name);
  const cause = episodeCause({ ...record, sensors: record.variables.map(({ name }) => name) });
  const ended = episode.cleared !== null;
  const [isPast, known, latest] = [ended || !isMain, record.resembles, detail.records.findLast(({ event }) => event !== "cleared") ?? record];
  const isDated = ended ? episode.category === "trend" : day(Date.parse(record.time)) !== day(source.now);
  node.hidden = false;
  node.dataset.episode = episode.id;
  node.className = `evidence ${episode.category}`;
  patch(node, element("div", { "data-id": episode.id },
    element("div", { class: "heading" },
      element("h3", { tabindex: -1 }, severityBadge(episode.severity), " ", source.name && `${source.name}: `, `${record.variables.length ? cause : sentence(cause)} in ${stages.length === DATA.stages.length && stages.length > 1 && record.category === "data" ? "every stage" : stages[0]}`, likeness(known?.name)),
      element("span", { class: "end actions" }, source.actions)),
    !isMain && element("p", { class: "notice" }, `This is the diagnosis as it stood at ${clock(Date.parse(record.time))}. `, link(here({ record: null }), {}, "Show the main one")),
    element("p", { class: "message" }, isDated && element("span", { class: "note" }, `As of ${clock(Date.parse(record.time))}: `), record.message,
      isMain && !ended && latest !== record && [" ", link(here({ record: latest.time }), {}, "Show the latest diagnosis")]),
    element("p", { class: "advice" }, element("b", {}, "What to do: "),
      known?.advice && [element("b", {}, `${sentence(known.advice).replace(/[^.!?]$/, "$&.")}`), element("br"), ` If it is not ${known.name} after all: `], nextStep(record, ended)),
    factList([
      ["Onset", clock(record.began)], ["Raised", clock(episode.raised)],
      ended ? ["Cleared", `${clock(episode.cleared)}, after ${span(episode.cleared - episode.raised)}: ${reasonName(episode.reason)}`] : ["Still open", `at ${clock(source.now)}`],
      record.mode && ["Mode", record.mode],
    ]),
    element("div", {}, actList(detail.acts ?? [])),
    element("div", {}, notes.filter(Boolean).map((text) => note(text))),
    element("div", { class: "figures" }, record.plotted.map((name) => sensorFigure(name, levelsText(record, variable(name), isPast ? Date.parse(record.time) : source.now, isPast)))),
    element("div", {}, periodStrips(periods, range)),
    element("div", { class: "heading" },
      plotKey("reading", series.some((own) => isMerged(own, range)) && "range", "expected", "band", told.flat().length && "told", episode.category, !ended && record.variables.some((v) => v.forecast) && "forecast"),
      element("span", { class: "end" },
        source.zoom ? link(here({ zoom: null }), { class: "button" }, "Show the whole episode") : ranges.onset && link(here({ zoom: rangeText(ranges.onset) }), { class: "button" }, "Show the onset"), " ",
        source.sensorView && link(here({ ...source.sensorView, sensor: record.plotted[0], sensorline: episode.line, period: rangeText([range[0], Math.min(range[1], source.now)]) }), { class: "button" }, "Plot other sensors"))),
    detail.records.length > 1 && element("details", { "data-id": "history", class: "history" }, element("summary", {}, "How the diagnosis developed"),
      element("ol", {}, detail.records.map((other, i) => element("li", {},
        other.event === "cleared" ? clock(Date.parse(other.time)) : link(here({ record: other.time }), { "aria-current": other === record && "true" }, clock(Date.parse(other.time))), ` ${news(other, detail.records[i - 1])}`))),
      detail.skipped > 0 && note(`${counted(detail.skipped, "update")} between these ${detail.skipped > 1 ? "are" : "is"} left out.`)),
    statistics(episode, record, residuals)));
  const shaded = [[episode.raised, episode.cleared ?? source.now, COLOUR[episode.category]]];
  const drawn = [...node.querySelectorAll(".figures .plot")].map((plot, i) => {
    const own = variable(record.plotted[i]);
    const marks = { onset: i && own ? Date.parse(own.onset) : record.began, shaded, told: told[i], variable: !ended && own, time: Date.parse(record.time) };
    return drawSensor(plot, record.plotted[i], series[i], range, marks, (zoom) => go(here({ zoom: rangeText(zoom) })));
  });
  const opened = [...node.querySelectorAll(".statistics[open] .plot")];
  await Promise.all([...drawn, ...opened.map((plot, i) => residualPlot(plot, series[record.plotted.indexOf(residuals[i])], variable(residuals[i]), source.zoom ? range : ranges.onset || range))]);
}
