// The heat map and the charts against their limits. Both show one view: a line, or all lines, and a range of time.

const LINES = new Map(DATA.lines.map((line) => [line.name, line]));
const WIDTH = DATA.charts.length + DATA.stages.length + DATA.rowSensors.length;
const SENSOR_ROWS = 12;
const OVERVIEW_LINES = 40;
const OCTAVES = [-2, 5];
const ECHO = -3;
// Lightness falls all the way, and jumps at the limit, so that the scale also reads in grey and to the colour-blind.
const SCALE = [[ECHO, COLOUR.echo], [OCTAVES[0], "#f6f8fa"], [0, "#dfe5ec"], [1e-3, "#fdc072"], [2, "#e8710a"], [OCTAVES[1], "#6b2000"]]
  .map(([value, colour]) => [(value - ECHO) / (OCTAVES[1] - ECHO), colour]);
const view = { line: null, range: null, episodes: [], chosen: null };

const octaves = (code) => (code - 8192) / 512;

function buckets(line) {
  line.decoded ??= { starts: unrun(line.keys).map((key) => key * line.width), codes: unpack(line.codes, Uint16Array) };
  return line.decoded;
}

const firstTime = (line) => buckets(line).starts[0];
const lastTime = (line) => buckets(line).starts.at(-1) + line.width;

// Columns at least three pixels wide: narrower ones could be dropped in drawing, and a peak with them.
function grid(lines, pixels) {
  const first = Math.min(...lines.map(firstTime));
  const last = Math.max(...lines.map(lastTime));
  const [from, to] = view.range ?? [first - DATA.period / 2, last - DATA.period / 2];
  const finest = Math.min(...lines.map((line) => line.width));
  const width = finest * Math.max(1, Math.ceil((to - from) / finest / (pixels / 3)));
  const start = Math.floor((from + DATA.period / 2) / finest) * finest;
  const count = Math.max(1, Math.ceil((to + DATA.period / 2 - start) / width));
  const edges = Array.from({ length: count + 1 }, (_, i) => start + i * width - DATA.period / 2);
  return { start, width, count, edges, range: [from, to] };
}

// Each column's highest score among the series from `first` up to `end`, in octaves above the limit.
function peaks(line, columns, first, end) {
  const { starts, codes } = buckets(line);
  const highest = new Uint16Array(columns.count);
  starts.forEach((time, bucket) => {
    const code = Math.max(...codes.subarray(bucket * WIDTH + first, bucket * WIDTH + end));
    const from = Math.max(0, Math.floor((time - columns.start) / columns.width));
    const to = Math.min(columns.count, Math.ceil((time + line.width - columns.start) / columns.width));
    for (let column = from; column < to; column++) highest[column] = Math.max(highest[column], code);
  });
  return Array.from(highest, (code) => (code ? octaves(code) : null));
}

function shownLines() {
  if (view.line !== null) return [LINES.get(view.line)];
  // The lines come with the most episodes first. Where not all fit, quiet ones would only bury the others.
  const alarmed = new Set(view.episodes.map((episode) => episode.line));
  const lines = DATA.lineNames.length > OVERVIEW_LINES && DATA.lines.some(({ name }) => alarmed.has(name)) ? DATA.lines.filter(({ name }) => alarmed.has(name)) : DATA.lines;
  return lines.slice(0, OVERVIEW_LINES).sort((a, b) => byName(a.name, b.name));
}

// In a plant of one stage, the sensors of the line's most important episodes get rows of their own.
function rowSensors() {
  if (view.line === null || !DATA.rowSensors.length) return [];
  const own = DATA.episodes.filter((episode) => episode.line === view.line);
  const [process, others] = [true, false].map((isProcess) => own.filter((episode) => (episode.category === "process") === isProcess));
  const named = [
    ...process.flatMap((episode) => episode.sensors.slice(0, 2)),
    ...process.flatMap((episode) => episode.joined.map(([, , sensor]) => sensor)),
    ...others.flatMap((episode) => episode.sensors),
  ];
  return [...new Set(named)].filter((name) => SENSORS.has(name)).slice(0, SENSOR_ROWS);
}

// A row shows the highest of a line's series from `first` up to `end`.
function heatRows() {
  const charts = DATA.charts.length;
  if (view.line === null) return shownLines().map((line) => ({ kind: "line", name: line.name, line, first: 0, end: charts }));
  const row = (kind, name, first) => ({ kind, name, line: LINES.get(view.line), first, end: first + 1 });
  return [
    ...DATA.stages.map((name, k) => row("stage", name, charts + k)),
    ...rowSensors().map((name) => row("sensor", name, charts + 1 + DATA.rowSensors.indexOf(name))),
  ];
}

// The columns in which a stage's score is only an echo: a process episode is open, and blames other stages. A fault
// lifts its neighbours' scores too, upstream as well as downstream.
function echoes(row, columns) {
  const [open, blamed] = [new Uint8Array(columns.count), new Uint8Array(columns.count)];
  const column = (time) => Math.max(0, Math.floor((time - columns.start) / columns.width));
  for (const e of row.kind === "stage" ? EPISODES : []) {
    const end = e.cleared ?? Infinity;
    if (e.category !== "process" || e.line !== row.line.name || end < columns.start) continue;
    open.fill(1, column(e.raised), column(end) + 1);
    const since = e.stages.includes(row.name) ? e.raised : e.blamedSince.find(([stage]) => stage === row.name)?.[1];
    if (since !== undefined) blamed.fill(1, column(Math.max(since, e.raised)), column(end) + 1);
  }
  return open.map((isOpen, i) => isOpen && !blamed[i]);
}

function drawHeatMap(rows, columns, left, pixels) {
  const pitch = Math.max(14, Math.min(rows.length > 1 ? 32 : 48, Math.floor(460 / rows.length)));
  const cells = rows.map((row) => {
    const echo = echoes(row, columns);
    return peaks(row.line, columns, row.first, row.end).map((value, i) => ({ value, isEcho: value > 0 && echo[i] }));
  });
  $("key-echo").hidden = !cells.flat().some(({ isEcho }) => isEcho);
  const shade = ({ value, isEcho }) => (value === null ? null : isEcho ? ECHO : Math.max(value, OCTAVES[0]));
  const score = (row, { value, isEcho }) =>
    row.kind === "sensor" ? `residual of ${digits(2 ** value * DATA.sensorLimit, 2)} σ` : `${multiple(2 ** value)} the limit${isEcho ? ", but another stage is blamed" : ""}`;
  const heat = {
    type: "heatmap", x: columns.edges, y: [...rows.keys(), rows.length].map((row) => row - 0.5), z: cells.map((own) => own.map(shade)),
    text: rows.map((row, k) => cells[k].map((cell, i) => `${literal(row.name)}<br>${clock(columns.start + i * columns.width)}: ${score(row, cell)}`)),
    hoverinfo: "text", hoverongaps: false, zmin: ECHO, zmax: OCTAVES[1], colorscale: SCALE, showscale: false, ygap: 2,
  };
  const letters = Math.round((left - 16) / 7);
  const ticktext = rows.map(({ name, kind }) => (kind === "stage" && rows.length > DATA.stages.length ? `<b>${literal(shorten(name, letters - 2))}</b>` : literal(shorten(name, letters))));
  return draw($("heat"), [heat, ...durations(rows), labelOutlines(rows, columns), ...marks(rows)], {
    height: rows.length * pitch + 48, margin: { ...MARGIN, l: left, t: 4, b: 44 }, hoverdistance: 8, annotations: captions(rows, columns, pixels),
    xaxis: timeAxis(columns.range, { showgrid: false, nticks: Math.max(3, Math.floor(pixels / 90)) }),
    yaxis: axis({ range: [rows.length - 0.5, -0.5], tickvals: [...rows.keys()], ticktext, ticks: "", ticklabelstandoff: 8, showgrid: false, fixedrange: true }),
  }, zoomTimelines);
}

function drawCharts(columns, left) {
  const count = DATA.charts.length;
  const layout = { height: 104 * count + 48, margin: { ...MARGIN, l: left, t: 4, b: 44 }, shapes: [], annotations: [] };
  layout.xaxis = timeAxis(columns.range, { anchor: count > 1 ? `y${count}` : "y" });
  const traces = DATA.charts.map((name, k) => {
    const each = shownLines().map((line) => peaks(line, columns, k, k + 1));
    const highest = each[0].map((_, i) => (each.every((z) => z[i] === null) ? null : 2 ** Math.max(...each.map((z) => z[i] ?? -99))));
    const [y, top] = [k ? `y${k + 1}` : "y", Math.max(2, ...highest)];
    const ticks = top < 40 ? [0.3, 1, 3, 10, 30] : [0, 1, 2, 3].map((k) => 10 ** (k * Math.ceil(Math.log10(top) / 4)));
    layout[`yaxis${y.slice(1)}`] = axis({
      type: "log", range: [-0.8, Math.log10(top) + 0.15], domain: [1 - (k + 0.84) / count, 1 - k / count], fixedrange: true,
      tickvals: ticks, ticktext: ticks.map((tick) => (tick === 1 ? "limit" : `${digits(tick)} ×`)),
    });
    layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, yref: y, y0: 1, y1: 1, line: { color: COLOUR.process, width: 1.2, dash: "dash" } });
    layout.annotations.push({ text: `<b>${literal(name)}</b>`, xref: "paper", yref: `${y} domain`, x: 0, y: 1, yanchor: "top", showarrow: false, bgcolor: "#fffd" });
    return {
      type: "scatter", mode: "lines+markers", yaxis: y, x: highest.map((_, i) => columns.edges[i] + columns.width / 2), y: highest,
      line: { color: COLOUR.reading, width: 1.2 }, marker: { size: 2 }, hovertemplate: "%{x}: %{y:.3~r} × the limit<extra></extra>",
    };
  });
  return draw($("charts"), traces, layout, zoomTimelines);
}

const zoomTimelines = (range) => go({ period: rangeText(range) });

// Lines that ran at different times would be specks on a common axis, so the page then shows one of them.
function timelineOf(chosen) {
  const asked = place.line ?? (place.episode && chosen?.line);
  if (!SEVERAL || LINES.has(asked)) return SEVERAL ? asked : DATA.lines[0].name;
  const whole = Math.max(...DATA.lines.map(lastTime)) - Math.min(...DATA.lines.map(firstTime));
  return DATA.lines.some((line) => lastTime(line) - firstTime(line) > whole / 5) ? null : (LINES.get(chosen?.line) ?? DATA.lines[0]).name;
}

function periodList(lines) {
  const rows = lines.flatMap(({ name, periods }) => periods.unwatched.map(([first, last, reason]) => ({ name, first, last, reason })));
  const leftOut = lines.reduce((count, { periods }) => count + periods.leftOut, 0);
  const longest = rows.toSorted((a, b) => b.last - b.first - (a.last - a.first)).slice(0, 200).sort((a, b) => a.first - b.first);
  return rows.length > 0 && element("details", {}, element("summary", {}, `${counted(rows.length, "period")} not watched`),
    element("div", { class: "scroll" }, table([
      { name: "Why", class: "first", cell: (row) => row.reason }, SEVERAL && { name: "Line", cell: (row) => row.name },
      { name: "From", cell: (row) => clock(row.first * DATA.period) }, { name: "To", cell: (row) => clock(row.last * DATA.period) },
      { name: "For", class: "number", cell: (row) => span((row.last - row.first + 1) * DATA.period) },
    ], longest)),
    (leftOut > 0 || longest.length < rows.length) && note("The shortest are left out."));
}

async function drawTimelines(episodes, chosen) {
  Object.assign(view, { line: timelineOf(chosen), range: parsedRange(place.period), episodes, chosen });
  const [rows, width, isFirst] = [heatRows(), $("heat").clientWidth, !plots.has($("heat"))];
  const left = Math.max(MARGIN.l, 16 + 7 * Math.min(width < 500 ? 10 : 24, Math.max(...rows.map(({ name }) => name.length))));
  const pixels = Math.max(200, width - left - MARGIN.r);
  const columns = grid(shownLines(), pixels);
  const lines = shownLines().length < DATA.lineNames.length ? `the ${counted(shownLines().length, "line")} with the most episodes` : "all lines";
  const sensorNote = rows.at(-1).kind === "sensor" ? `For a sensor, the limit is a residual of ${DATA.sensorLimit} σ.` : "";
  $("heat-note").textContent = view.line === null ? `Showing ${lines}; click a row for its stages.` : `${SEVERAL ? `Showing ${view.line}. ` : ""}${sensorNote}`;
  $("charts-note").textContent = view.line === null ? `The highest score of ${lines}.` : SEVERAL ? `Line ${view.line}.` : "";
  patch($("heat-links"), SEVERAL && place.episode && !place.line && link(NO_EPISODE, { class: "button" }, "Show all lines"), " ", view.range && link({ period: null }, { class: "button" }, "Show the whole run"));
  patch($("strips"), view.line !== null && periodStrips(periodsOf(view.line), columns.range, left));
  patch($("periods"), periodList(shownLines()));
  await Promise.all([drawHeatMap(rows, columns, left, pixels), $("statistics").open && drawCharts(columns, left)]);
  if (!isFirst || $("heat").clicks) return;
  $("heat").clicks = $("heat").on("plotly_click", ({ points: [point] }) => {
    if (point.customdata) go({ ...NO_EPISODE, label: null, episode: point.customdata[0], record: point.customdata[1] });
    else if (view.line === null) go({ ...NO_EPISODE, line: shownLines()[point.pointIndex[0]].name });
  });
}

// Bars are drawn half a day early, so that a day's bar stands over its date.
function drawLoad() {
  if (!$("load")) return null;
  const early = (time) => utcStamp(time - DAY / 2); // these are the plant's own days already
  const [first, last] = DATA.load.range;
  const traces = CATEGORIES.map((category) => {
    const days = DATA.load.days.filter((day) => day[1] === category);
    return {
      type: "bar", x: days.map(([time]) => early(time + DATA.load.width / 2)), y: days.map((day) => day[2]), width: DATA.load.width * 0.85,
      marker: { color: COLOUR[category], pattern: { shape: category === "data" ? "/" : "" } }, hovertemplate: `%{x|%Y-%m-%d}: %{y} ${category}<extra></extra>`,
    };
  });
  return draw($("load"), traces, {
    height: 150, margin: { l: 44, r: 14, t: 4, b: 44 }, barmode: "stack",
    xaxis: timeAxis([first, last].map(early), { fixedrange: true, showgrid: false, dtick: last - first < (DAY * $("load").clientWidth) / 80 ? DAY : null }),
    yaxis: axis({ fixedrange: true, tickformat: ",d", nticks: 4, dtick: DATA.load.days.every((day) => day[2] < 4) ? 1 : null }),
  });
}
