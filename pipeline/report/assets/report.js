// The report's list of episodes, and the drawing of all its parts for the place that the address names.

const SEVERAL = DATA.lineNames.length > 1;
const MOST_ROWS = 300;
const EPISODES = DATA.episodes.map((episode, rank) => ({ ...episode, rank }));
const BY_ID = new Map(EPISODES.map((episode) => [episode.id, episode]));
const HEALTH = healthRows(DATA.health);
const COLUMNS = new Map(DATA.sensors.map(([name], column) => [name, column]));

const judgement = (episode) => (episode.labelled ? "labelled fault" : episode.category === "process" ? "false alarm" : "unlabelled");
const opens = (id) => ({ ...NO_FILTER, ...NO_EPISODE, label: null, episode: id });
const periodsOf = (line) => LINES.get(line)?.periods;
const endOf = (line) => (LINES.has(line) ? LINES.get(line).last * DATA.period : DATA.end);

function seriesOf(line, sensor) {
  const ofEpisodes = EPISODES.filter((episode) => episode.line === line).flatMap(({ id }) => DATA.details[id]?.series[sensor] ?? []);
  const ofLabels = Object.values(DATA.labelSeries).flatMap((entry) => (entry[0] === line && entry[1] === sensor ? entry[2] : []));
  return [...ofEpisodes, ...ofLabels, ...(Object.hasOwn(DATA.readings, line) ? [DATA.readings[line][COLUMNS.get(sensor)]] : [])];
}

const readingsWith = (note) => (line, sensors) => ({ series: sensors.map((sensor) => seriesOf(line, sensor)), periods: periodsOf(line), episodes: EPISODES, notes: [note] });

function episodeTable(episodes, chosen) {
  const lasted = (e) => (e.cleared ?? Infinity) - e.raised;
  const mark = (e) => link({ ...NO_EPISODE, label: null, episode: e.id }, { class: `mark ${e.category}`, "aria-label": `Episode ${e.number}` }, e.number);
  const shown = episodes.length > MOST_ROWS && !place.sort ? episodes.toSorted((a, b) => (b === chosen) - (a === chosen) || a.rank - b.rank).slice(0, MOST_ROWS).sort((a, b) => a.number - b.number) : episodes;
  return [
    table([
      { name: "#", class: "plain", key: (e) => e.number, cell: mark },
      { name: "Severity", class: "plain", key: (e) => -SEVERITIES.indexOf(e.severity), cell: (e) => severityBadge(e.severity) },
      { name: "Sensors", class: "first name", key: (e) => e.sensors.join(), cell: (e) => some(e.sensors.map(sensorName), 2) },
      { name: "Fault", class: "plain", key: episodeFault, cell: (e) => [episodeFault(e), likeness(e.resembles)] },
      SEVERAL && { name: "Line", class: "name", key: (e) => e.line, cell: (e) => e.line },
      { name: "Stage", class: "name", key: (e) => e.stages[0], cell: (e) => some(e.stages, 1) },
      { name: "Raised", class: "tight", key: (e) => e.raised, cell: (e) => clock(e.raised) },
      { name: "Lasted", class: "number", key: lasted, cell: (e) => (e.cleared === null ? "to the end" : span(lasted(e))) },
      { name: "Ended", class: "tight minor", key: (e) => reasonName(e.reason), cell: (e) => reasonName(e.reason) },
      EPISODES.some((e) => e.mode) && { name: "Mode", class: "name minor", key: (e) => e.mode ?? "", cell: (e) => e.mode },
      DATA.judged && { name: "Judged", class: "tight plain", key: judgement, cell: (e) => element("span", { class: judgement(e) === "false alarm" && "bad" }, judgement(e)) },
    ], shown, { id: "episodes", sort: "sort", most: MOST_ROWS, attributes: (e) => ({ "data-id": e.id, class: e === chosen && "selected" }) }),
    episodes.length > MOST_ROWS && note(`These are ${MOST_ROWS} of ${episodes.length.toLocaleString("en")}. Filter or sort for the others.`),
    !episodes.length && note(`No episode ${filterText()}.`),
  ];
}

// For an episode whose records had no room on the page.
function detailFromRow({ raised, onset, sensors, stages, joined, ...episode }) {
  const variables = sensors.map((name) => ({ name, stage: SENSORS.get(name)?.stage, fault: episode.fault, onset: new Date(onset).toISOString() }));
  const own = sensors.filter((name) => SENSORS.has(name));
  const plotted = (own.length ? own : [...SENSORS.values()].filter(({ stage }) => stages.includes(stage)).map(({ name }) => name)).slice(0, 4);
  return { main: 0, records: [{ ...episode, time: new Date(raised).toISOString(), began: onset, stages: stages.map((name) => ({ name })), variables, plotted, charts: [] }] };
}

function drawEpisode(episode) {
  $("episode").hidden = !episode;
  if (!episode) return null;
  const detail = DATA.details[episode.id];
  return drawEvidence($("episode"), episode, detail ?? detailFromRow(episode), {
    name: `Episode ${episode.number}${SEVERAL ? ` on ${episode.line}` : ""}`, now: endOf(episode.line), zoom: !place.label && place.zoom, sensorView: {},
    readings: readingsWith(!detail && "The page has no room for this episode's own readings, so its plots may be coarse. They are in episodes.parquet."),
  });
}

function drawWhere() {
  const [episodes, isNarrowed] = [filtered(EPISODES, DATA.lineNames, { ...place, stage: null }), place.line || place.words];
  drawStages(episodes, (name, own) => {
    const count = DATA.isListWhole || isNarrowed ? own.length : DATA.byStage[DATA.stages.indexOf(name)];
    return { summary: count ? counted(count, "episode") : "no episode" };
  });
}

function drawSensors() {
  const rows = filteredHealth(HEALTH, DATA.lineNames);
  const chosen = chosenSensor(rows, DATA.lineNames);
  const line = LINES.get(chosen.line);
  const range = parsedRange(place.period) ?? (line ? [line.first - 0.5, line.last + 0.5].map((step) => step * DATA.period) : [DATA.end - DAY, DATA.end]);
  patch($("health"), healthTable(rows, { now: endOf, several: SEVERAL, chosen, opens }));
  return drawAnySensor($("sensor"), chosen, range, {
    lines: DATA.lineNames, presets: [["Whole run", null]], now: endOf(chosen.line), shaded: DATA.labels.filter((label) => label.line === chosen.line).map(labelShade),
    readings: readingsWith(!Object.hasOwn(DATA.readings, chosen.line) && "The page has no room for this line's whole run. Backtest it alone to see it all."),
  });
}

// A part is drawn again only when one of its own keys in the address has changed.
async function drawReport(before) {
  const changed = (...keys) => before === place || keys.some((key) => before[key] !== place[key]);
  const isNew = (key) => place[key] && (before[key] !== place[key] || (key === "sensor" && before.sensorline !== place.sensorline));
  const [isFirst, filter] = [!document.body.dataset.drawn, ["line", "stage", "words"]];
  const episodes = filtered(EPISODES, DATA.lineNames);
  const chosen = BY_ID.get(place.episode) ?? episodes.find(({ id }) => id === DATA.mostSevere) ?? episodes.toSorted((a, b) => a.rank - b.rank)[0];
  document.body.dataset.drawn = true;
  drawFilter(DATA.lineNames);
  drawWhere();
  for (const anchor of document.querySelectorAll("[data-section]")) anchor.href = address({ section: anchor.dataset.section });
  $("unknown").hidden = !place.episode || BY_ID.has(place.episode);
  if ($("episode")) patch($("episode-list"), episodeTable(episodes, chosen));
  await Promise.all([
    $("episode") && (isFirst || changed(...filter, "episode", "record", "zoom")) && drawEpisode(chosen),
    (isFirst || changed(...filter, "episode", "period", "section")) && drawTimelines(episodes, chosen),
    (isFirst || changed(...filter, "label", "labels", "zoom")) && drawLabels(),
    (isFirst || changed(...filter, "sensor", "sensorline", "period", "rank")) && drawSensors(),
    isFirst && drawLoad(),
  ]);
  for (const box of document.querySelectorAll(".scroll")) keepInView(box);
  const target = ["sensor", "label", "episode"].find(isNew);
  if (target) $(target)?.scrollIntoView({ block: "nearest" });
  else if (isNew("section")) $(place.section)?.scrollIntoView();
}

EPISODES.sort((a, b) => CATEGORIES.indexOf(a.category) - CATEGORIES.indexOf(b.category) || byName(a.line, b.line) || a.raised - b.raised || a.rank - b.rank);
EPISODES.forEach((episode, index) => Object.assign(episode, { number: index + 1, terms: [DATA.judged && judgement(episode), ...episode.joined.map(([, , sensor]) => sensor)] }));
for (const anchor of document.querySelectorAll("a[data-episode]")) {
  const episode = BY_ID.get(anchor.dataset.episode);
  if (episode) Object.assign(anchor, { hidden: false, href: address(opens(episode.id)) }).append(`episode ${episode.number}`);
}
for (const anchor of document.querySelectorAll("[data-section]")) anchor.onclick = () => $(anchor.dataset.section).scrollIntoView();
$("statistics").ontoggle = () => redraw();
startPage(drawReport);
