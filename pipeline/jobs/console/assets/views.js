// The console's views. Each draws itself from `live`, and asks the server for what only it shows.

const MOST_CHIPS = 24;
const PHONE_STAGES = 4;
const LATEST_STEPS = 300;
const PERIODS = { "1h": 36e5, "8h": 8 * 36e5, "24h": DAY, "7d": 7 * DAY, "30d": 30 * DAY };
let shownByDefault = null;

const opens = (id) => ({ ...NO_FILTER, ...NO_EPISODE, view: null, episode: id });
const timeOn = (line) => live.times[line] ?? live.now ?? Date.now();
const inFilter = (scopes) => filteredScopes(scopes, live.lines);
const episodeList = (id, episodes, chosen) => caseTable(id, episodes, { chosen, now: timeOn, several: isFleet() });

// Where the readings for a plot fall short, and why.
function plotNotes({ since, live: isLive }, range, wantsLive) {
  if (wantsLive && !isLive && live.current) return ["The job has been asked for this line's readings."];
  if (wantsLive && !since) return ["No readings of this line have come on the job's plots topic yet."];
  return [since > range[0] + (range[1] - range[0]) / 20 && since < range[1] && `The console has this line's readings since ${clock(since)}.`];
}

// What `drawEvidence` and `drawAnySensor` read from. `episode` is null for a sensor by itself.
const readingsOf = (episode, wantsLive) => async (line, sensors, range) => {
  const found = await get("plot", { line, sensor: sensors, episode, from: Math.floor(range[0]), to: Math.ceil(range[1]), live: wantsLive && 1 });
  return { ...found, notes: plotNotes(found, range, wantsLive) };
};

async function drawEpisode(id) {
  const turn = ($("episode").turn = {});
  if ($("episode").dataset.episode !== id) $("episode").hidden = true; // no button may outlast its episode
  const detail = id && (await get("episode", { id }));
  if ($("episode").turn !== turn) return;
  $("unknown").hidden = Boolean(detail || !place.episode || !live.now);
  if (!detail) return void ($("episode").hidden = true);
  const { episode, now, commands } = detail;
  const notes = [!episode.acknowledged && episode.cleared === null && "acknowledge", "note", "verdict"].filter(Boolean);
  await drawEvidence($("episode"), episode, detail, {
    name: isFleet() && episode.line, now, zoom: place.zoom, readings: readingsOf(id, episode.cleared === null), sensorView: { view: "sensors", ...NO_EPISODE },
    actions: [...notes, ...commands].map((action) => actButton(action, episode, detail)),
  });
}

function drawWhere() {
  const episodes = alarmsFirst(filtered(live.open, live.lines, { ...place, stage: null }));
  const boxes = drawStages(episodes, (name, own) => {
    const [text, isUnwatched] = live.stages[DATA.stages.indexOf(name)] ?? [];
    const trends = own.filter(({ category }) => category === "trend").length;
    const counts = [own.length > trends && `${(own.length - trends).toLocaleString("en")} open`, trends && counted(trends, "trend")];
    if (own.length) return { summary: [...counts, text].filter(Boolean).join(", ") };
    if (!live.current) return { summary: "not known", kind: "unwatched" };
    return isUnwatched ? { summary: text, kind: "unwatched" } : { summary: [place.words ? "no match" : "no alarm", text].filter(Boolean).join(", ") };
  });
  // A phone has room for the worst few above the list.
  boxes.toSorted((a, b) => a.style.order - b.style.order).forEach((box, rank) => {
    box.classList.toggle("spare", live.open.length > 0 && !box.querySelector("[aria-current]") && (rank >= PHONE_STAGES || box.classList.contains("calm")));
  });
  const byLine = [...Map.groupBy(isFleet() && !place.line ? filtered(live.open, live.lines) : [], ({ line }) => line)];
  patch($("lines"),
    byLine.slice(0, MOST_CHIPS).map(([line, own]) => link({ line, ...NO_EPISODE }, { class: `severity ${own[0].severity}`, "data-id": line }, own.length > 1 ? `${line} (${own.length})` : line)),
    byLine.length > 0 && element("span", { class: "note" }, `${byLine.length.toLocaleString("en")} of ${counted(live.lines.length, "line")}`));
}

function drawUnwatched() {
  const [pauses, others] = [inFilter(live.pauses), inFilter(live.unwatched).filter(({ reason }) => reason !== "not_fitted")];
  const parts = [
    pauses.length > 1 ? `${counted(pauses.length, "pause")}.` : pauses.map((pause) => `Paused: ${scopeText(pause, isFleet())}, until ${at(pause.until)}, by ${pause.by}.`),
    others.length > 1 ? `${counted(new Set(others.map(({ line }) => line)).size, "line")} not watched.` : others.map(({ detail }) => detail),
  ].flat();
  patch($("not-watched"), parts.length > 0 && element("p", { class: "notice" }, `${parts.join(" ")} `, link({ view: "paused" }, {}, "Show")));
}

// Without a choice the most urgent is shown, but it gives way only to a more severe one, not to each that is newer.
function drawNow() {
  const episodes = alarmsFirst(filtered(live.open, live.lines));
  const isAsUrgent = (e) => e.severity === episodes[0].severity && (e.category === "trend") === (episodes[0].category === "trend");
  shownByDefault = (episodes.find((e) => e.id === shownByDefault && isAsUrgent(e)) ?? episodes[0])?.id;
  drawWhere();
  drawUnwatched();
  patch($("open-list"), episodeList("open", episodes, place.episode ?? shownByDefault),
    live.openCount > live.open.length && note(`This page holds the ${live.open.length.toLocaleString("en")} most urgent of ${live.openCount.toLocaleString("en")}. Choose a line for all of its own.`),
    !episodes.length && filterText() && note(`No open episode ${filterText()}.`));
  return drawEpisode(place.episode ?? shownByDefault);
}

function drawLoad({ first, width, counts, flood }) {
  const bars = {
    type: "bar", x: counts.map((_, i) => first + (i + 0.5) * width), y: counts, width: 0.85 * width,
    marker: { color: counts.map((count) => (count > flood ? COLOUR.process : "#8b95a1")) }, hovertemplate: "%{y} raised<extra></extra>",
  };
  return draw($("load"), [bars], {
    height: 150, margin: { l: 32, r: MARGIN.r, t: 4, b: 44 }, annotations: [plotText("flood", { xref: "paper", x: 0, y: flood, yanchor: "bottom" })],
    shapes: [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: flood, y1: flood, line: { color: COLOUR.process, width: 1, dash: "dash" } }],
    xaxis: timeAxis([first, first + counts.length * width], { fixedrange: true, showgrid: false, nticks: Math.max(3, Math.floor($("load").clientWidth / 90)) }),
    yaxis: axis({ fixedrange: true, range: [0, Math.max(1.3 * flood, ...counts)], tickformat: ",d", nticks: 4 }),
  });
}

async function drawHistory() {
  const turn = ($("cleared-list").turn = {});
  const { cleared, earlier, load } = await get("history", { line: place.line, stage: place.stage, until: Date.parse(place.until) || null });
  if ($("cleared-list").turn !== turn) return;
  const turnTo = (until) => ({ ...NO_EPISODE, until: until && new Date(until).toISOString() });
  patch($("cleared-list"), episodeList("cleared", filtered(cleared, live.lines), place.episode) || note(`No cleared episode${filterText() && ` ${filterText()}`}.`));
  patch($("pages"),
    element("label", {}, "Up to ", element("input", { type: "date", value: Date.parse(place.until) ? day(Date.parse(place.until)) : "", onchange: ({ target }) => go(turnTo(target.value && fromWallTime(Date.parse(target.value) + DAY) - 1)) })), " ",
    earlier && link(turnTo(earlier), { class: "button" }, "Earlier"), " ", place.until && link(turnTo(null), { class: "button" }, "Latest"));
  patch($("receipt-list"), receiptTable(live.receipts.filter(({ command }) => !place.line || [null, place.line].includes(command.line)), [...live.open, ...cleared]));
  patch($("tiles"), load.tiles.map(({ name, value, detail, alert }) => element("div", { class: alert ? "tile alert" : "tile" }, name, element("b", {}, value), element("small", {}, detail))));
  await Promise.all([drawEpisode(place.episode), drawLoad(load)]);
}

async function drawSensors() {
  const turn = ($("sensor").turn = {});
  const rows = filteredHealth(healthRows(await get("health", { line: place.line })), live.lines);
  if ($("sensor").turn !== turn) return;
  const chosen = chosenSensor(rows, live.lines);
  const now = timeOn(chosen.line);
  // The ranking changes under the reader, and the plot must not.
  if (!place.sensor && rows.length) settle({ sensor: chosen.sensor, sensorline: isFleet() && chosen.line });
  const presets = Object.keys(PERIODS).filter((name) => PERIODS[name] > 1.5 * LATEST_STEPS * DATA.period);
  const range = parsedRange(place.period) ?? [now - (PERIODS[place.period] || LATEST_STEPS * DATA.period), now];
  patch($("health"), healthTable(rows, { now: timeOn, several: isFleet(), chosen, opens }));
  $("sensor").hidden = !chosen.line;
  if (!chosen.line) return;
  await drawAnySensor($("sensor"), chosen, range, {
    now, lines: live.lines, readings: readingsOf(null, true), presets: [["Latest", null], ...presets.map((name) => [name.replace(/\D/, " $&"), name])],
  });
}

function drawPaused() {
  const others = inFilter(live.unwatched);
  patch($("pause-list"), pauseTable(inFilter(live.pauses), isFleet(), DATA.controls && ((pause) => actButton("resume", pause))));
  patch($("unwatched"), others.length > 0 && [element("h2", {}, "Not watched for other reasons"), element("ul", {}, others.map(({ detail }) => element("li", {}, detail)))]);
}

const VIEWS = {
  now: { title: () => "Now", draw: drawNow },
  sensors: { title: () => "Sensors", draw: drawSensors },
  paused: { title: () => `Paused${live.pauses.length ? ` (${live.pauses.length.toLocaleString("en")})` : ""}`, draw: drawPaused },
  history: { title: () => "History", draw: drawHistory },
};
