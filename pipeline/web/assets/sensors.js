// The ranking of sensors by their health, from `health.py`, and the plot of any sensor for any period.

const MOST_HEALTH_ROWS = 100;
const healthRows = (rows) => rows.map(([line, sensor, mode, moved, distance, episode, category, rate, forecast]) => ({ line, sensor, mode, moved, distance, episode, category, rate, forecast }));

function filteredHealth(rows, lines) {
  const matches = wordFilter(place.words ?? "", lines);
  return rows.filter(({ line, sensor, mode, category }) => {
    const { stage, description } = SENSORS.get(sensor);
    return (!place.line || line === place.line) && (!place.stage || stage === place.stage) && matches(() => [line, sensor, stage, description, mode, category]);
  });
}

// `view` holds `now(line)`, whether there are `several` lines, the `chosen` row, and `opens`, the address of an episode.
function healthTable(rows, view) {
  const distance = (row) => row.distance !== null && [
    element("span", { class: `bar${row.distance > BAND ? " far" : ""}` }, element("i", { style: `width: ${Math.min(100, 10 * row.distance)}%` })), ` ${row.distance < 0.1 ? "0" : digits(row.distance, 2)} σ`,
  ];
  const due = (row) => (row.forecast ? Date.parse(row.forecast.time) - view.now(row.line) : Infinity);
  const inAlarm = new Set(rows.filter(({ episode }) => episode).map(({ line }) => line));
  const isChosen = (row) => row.line === view.chosen?.line && row.sensor === view.chosen.sensor;
  return [
    table([
      { name: "Sensor", class: "first name", key: (row) => row.sensor, cell: (row) => link({ sensor: row.sensor, sensorline: view.several && row.line }, {}, sensorName(row.sensor)) },
      view.several && { name: "Line", class: "name", key: (row) => row.line, cell: (row) => row.line },
      { name: "Stage", class: "name minor", key: (row) => SENSORS.get(row.sensor).stage, cell: (row) => SENSORS.get(row.sensor).stage },
      rows.some((row) => row.mode) && { name: "In mode", class: "name minor", cell: (row) => row.mode },
      { name: "Moved", class: "number", cell: (row) => (row.moved === null || SENSORS.get(row.sensor).kind === "state" ? "" : signed(row.moved, row.sensor)) },
      { name: "Distance", class: "tight", key: (row) => -(row.distance ?? -1), cell: distance },
      rows.some((row) => row.rate) && { name: "Rate", class: "number", cell: (row) => row.rate && `${signed(row.rate, row.sensor)} a day` },
      rows.some((row) => row.forecast) && { name: "Limit in", class: "number", key: due, cell: (row) => row.forecast && element("b", { title: forecastText(row.forecast, row.sensor, view.now(row.line)) }, due(row) > 0 ? span(due(row)) : "due") },
      inAlarm.size > 0 && { name: "Open episode", class: "tight", cell: (row) => (row.episode ? link(view.opens(row.episode), {}, row.category) : row.distance > BAND && inAlarm.has(row.line) && element("span", { class: "note" }, "none; may be an effect")) },
    ], rows, { id: "health-table", sort: "rank", most: MOST_HEALTH_ROWS, attributes: (row) => ({ "data-id": JSON.stringify([row.line, row.sensor]), class: isChosen(row) && "selected" }) }),
    rows.length > MOST_HEALTH_ROWS && note(`These are the first ${MOST_HEALTH_ROWS}. Filter by line, stage or name for the others.`),
    !rows.length && note(`No sensor ${filterText() || "has been watched yet"}.`),
  ];
}

// The one that the address names, or else the first of the ranking.
function chosenSensor(rows, lines) {
  const sensor = SENSORS.has(place.sensor) ? place.sensor : (rows[0]?.sensor ?? DATA.sensors[0][0]);
  return { sensor, line: place.sensorline ?? place.line ?? rows.find((row) => row.sensor === sensor)?.line ?? lines[0] };
}

// `source` is as for `drawEvidence`, with the `lines`, `presets` of [text, period], and perhaps more `shaded` periods.
// Its `readings` also give the `episodes` to shade.
async function drawAnySensor(node, { line, sensor }, range, source) {
  const turn = (node.turn = {});
  const { series: [series], periods, episodes, notes = [] } = await source.readings(line, [sensor], range);
  if (node.turn !== turn) return;
  const choose = (change) => go({ sensor, sensorline: source.lines.length > 1 && line, ...change });
  const end = (k, name) => element("label", {}, `${name} `, element("input", {
    type: "datetime-local", step: 1, value: stamp(range[k]).slice(0, 19).replace(" ", "T"),
    onchange: ({ target }) => {
      const chosen = range.with(k, fromWallTime(Date.parse(`${target.value}Z`)));
      if (chosen[0] > 0 && chosen[0] < chosen[1]) choose({ period: rangeText(chosen) });
    },
  }));
  const sensors = Map.groupBy(SENSORS.values(), ({ stage }) => stage);
  const named = episodes.filter((e) => e.line === line && e.sensors.includes(sensor)).map((e) => [e.raised, e.cleared ?? source.now, COLOUR[e.category], e.category]);
  const shaded = [...named, ...(source.shaded ?? [])].filter(([from, to]) => to >= range[0] && from <= range[1]).slice(-200);
  patch(node,
    element("div", { class: "controls" },
      source.lines.length > 1 && element("select", { "aria-label": "Line of the plot", onchange: ({ target }) => choose({ sensorline: target.value }) }, options(source.lines.toSorted(byName).map((name) => [name, name]), line)),
      element("select", { "data-id": "sensor", "aria-label": "Sensor", onchange: ({ target }) => choose({ sensor: target.value }) },
        [...sensors].map(([label, own]) => element("optgroup", { label }, options(own.map(({ name }) => [name, name]), sensor)))),
      element("span", { class: "presets" }, source.presets.map(([text, period]) => link({ period }, { class: "button", "aria-current": (place.period ?? null) === period && "true" }, text))),
      element("span", { class: "presets" }, end(0, "from"), end(1, "to"))),
    element("div", {}, sensorFigure(sensor)),
    element("div", {}, periodStrips(periods, range)),
    plotKey("reading", isMerged(series, range) && "range", "expected", "band", ...[...CATEGORIES, "label"].filter((kind) => shaded.some((own) => own[3] === kind))),
    notes.filter(Boolean).map((text) => note(text)));
  await drawSensor(node.querySelector(".plot"), sensor, series, range, { shaded }, (zoom) => choose({ period: rangeText(zoom) }));
}
