// The report of a fit: one sensor's history, the table of all, and the periods that were not learned from.

const LEFT_OUT = { upset: ["upset", COLOUR.process], wear: ["shifted", COLOUR.trend], "other level": ["shifted", COLOUR.trend], excluded: ["excluded", COLOUR.data] };
const LEFT_OUT_KEY = { upset: "upset, left out", shifted: "wear or another level, allowed for", excluded: "excluded" };
const TREATMENTS = { normal: "", slow: "sampled slowly", wandering: "wanders", constant: "constant", state: "a state", unwatched: "not watched" };

const amount = (number, name) => (Number.isFinite(number) ? `${digits(number, 2)} ${unitOf(name)}`.trim() : "");
const shortList = (names) => element("span", { title: names.join(", ") }, some(names, 3));
const delayed = ([name, steps]) => (steps ? `${name} (${span(steps * DATA.period)} before)` : name);

function sensorTable(line, chosen) {
  const words = (place.words ?? "").toLowerCase().split(/\s+/);
  const rows = line.sensors.filter(({ name }) => words.every((word) => `${name} ${SENSORS.get(name).stage}`.toLowerCase().includes(word)));
  const size = (name, key) => ({ name, class: "number", key: (row) => row[key] ?? Infinity, cell: (row) => amount(row[key], row.name) });
  return table([
    { name: "Sensor", class: "first name", key: (row) => row.name, cell: (row) => link({ sensor: row.name }, {}, sensorName(row.name)) },
    DATA.stages.length > 1 && { name: "Stage", class: "name minor", key: (row) => SENSORS.get(row.name).stage, cell: (row) => SENSORS.get(row.name).stage },
    size("Noise", "noise"), size("Smallest step", "step"), size("Smallest drift", "drift"),
    { name: "Level follows", cell: (row) => row.level.length > 0 && shortList(row.level) },
    { name: "Moves with", class: "minor", cell: (row) => row.follows.length > 0 && shortList(row.follows.map(delayed)) },
    { name: "Note", class: "tight", key: (row) => TREATMENTS[row.treatment], cell: (row) => TREATMENTS[row.treatment] },
  ], rows, { sort: "rank", attributes: (row) => ({ "data-id": row.name, class: row.name === chosen && "selected" }) });
}

function leftOutTable(line) {
  if (!line.leftOut.length) return note("Nothing. All the running in this history was taken for normal.");
  const around = ({ start, end }) => [start - (end - start) - 50 * DATA.period, end + (end - start) + 50 * DATA.period].map((time) => Math.min(line.range[1], Math.max(line.range[0], time)));
  return table([
    { name: "From", class: "first tight", cell: (row) => link({ sensor: row.sensors[0] ?? place.sensor, period: rangeText(around(row)) }, { onclick: () => $("history").scrollIntoView() }, clock(row.start)) },
    { name: "For", class: "number", cell: (row) => span(row.end - row.start + DATA.period) },
    { name: "What", class: "tight", cell: (row) => row.kind },
    { name: "Seen in", cell: (row) => row.sensors.join(", ") },
    { name: "Size", class: "number", cell: (row) => row.size && signed(row.size, row.sensors[0]) },
  ], line.leftOut);
}

function drawHistory(line, sensor) {
  const [range, series] = [parsedRange(place.period) ?? line.range, [line.series[line.sensors.findIndex(({ name }) => name === sensor)]]];
  const periods = line.leftOut.filter(({ kind, sensors }) => LEFT_OUT[kind][0] !== "shifted" || sensors[0] === sensor);
  const key = plotKey("reading", isMerged(series, range) && "range", "expected", "band");
  key.append(...[...new Set(periods.map(({ kind }) => LEFT_OUT[kind][0]))].map((kind) => element("span", {}, element("i", { class: kind }), LEFT_OUT_KEY[kind])));
  patch($("history"), sensorFigure(sensor, place.period && [" ", link({ period: null }, { class: "button" }, "Whole history")]), element("div", {}, periodStrips(line.periods, range)), key);
  const shaded = periods.map(({ kind, start, end }) => [start, end, LEFT_OUT[kind][1]]);
  return drawSensor($("history").querySelector(".plot"), sensor, series, range, { shaded }, (zoom) => go({ period: rangeText(zoom) }));
}

function drawFit() {
  const line = DATA.lines.find(({ name }) => name === place.line) ?? DATA.lines[0];
  const sensor = SENSORS.has(place.sensor) ? place.sensor : (line.leftOut.find(({ sensors }) => sensors.length)?.sensors[0] ?? line.sensors[0].name);
  const choice = element("select", { "aria-label": "Line", onchange: ({ target }) => go({ line: target.value, period: null }) }, options(DATA.lines.map(({ name }) => [name, name]), line.name));
  $("range").textContent = line.range.map(clock).join(" to ");
  if ($("filter") !== document.activeElement) $("filter").value = place.words ?? "";
  patch($("lines"), line.isNamed && choice);
  patch($("cautions"), line.cautions.map((text) => element("p", { class: "warning" }, text)));
  patch($("tiles"), line.tiles.map(({ name, value, detail, alert }) => element("div", { class: alert ? "tile alert" : "tile" }, name, element("b", {}, value), element("small", {}, detail))));
  patch($("sensors"), sensorTable(line, sensor));
  keepInView($("sensors"));
  patch($("left-out"), leftOutTable(line));
  patch($("notes"), line.notes.map((text) => element("li", {}, text)));
  return drawHistory(line, sensor);
}

$("filter").oninput = ({ target }) => go({ words: target.value || null }, true);
startPage(drawFit);
