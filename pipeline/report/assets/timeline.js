// The heat map and the charts against their limits. Both show one view: a line, or all lines, and a range of time.

const LINES = new Map(DATA.timelines.map((line) => [line.name, line]));
const WIDTH = DATA.charts.length + DATA.stages.length;
const OVERVIEW_LINES = 40;
const OCTAVES = [-2, 5];
// Lightness falls all the way, and jumps at the limit, so that the scale also reads in grey and to the colour-blind.
const SCALE = [[0, "#f6f8fa"], [2 / 7, "#d9e1e9"], [2 / 7 + 1e-4, "#fdc072"], [4 / 7, "#e8710a"], [1, "#6b2000"]];
const view = { line: null, range: null };

const octaves = (code) => (code - 8192) / 512;

function buckets(line) {
  line.decoded ??= { starts: unrun(line.keys).map((key) => key * line.width), codes: unpack(line.codes, Uint16Array) };
  return line.decoded;
}

// Columns at least three pixels wide: narrower ones could be dropped in drawing, and a peak with them.
function grid(lines, pixels) {
  const first = Math.min(...lines.map((line) => buckets(line).starts[0]));
  const last = Math.max(...lines.map((line) => buckets(line).starts.at(-1) + line.width));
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
  return DATA.timelines.slice(0, OVERVIEW_LINES).sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

function heatRows(columns) {
  if (view.line === null) return shownLines().map((line) => ({ name: line.name, z: peaks(line, columns, 0, DATA.charts.length) }));
  const offset = DATA.charts.length;
  return DATA.stages.map((name, k) => ({ name, z: peaks(LINES.get(view.line), columns, offset + k, offset + k + 1) }));
}

function labelShapes(rowOf, rows, columns) {
  return DATA.labels.flatMap(([line, start, end, stages]) => {
    if (view.line !== null && line !== view.line) return [];
    const named = (view.line === null ? [line] : stages).map((name) => rowOf.get(name)).filter((row) => row !== undefined);
    const spans = named.length || view.line === null ? named.map((row) => [row, row]) : [[0, rows - 1]];
    const pad = Math.max(DATA.period / 2, (columns.range[1] - columns.range[0]) / 300);
    return spans.map(([top, bottom]) => ({
      type: "rect", x0: stamp(start - pad), x1: stamp(end + pad), y0: top - 0.44, y1: bottom + 0.44, line: { color: COLOUR.reading, width: 1.5 },
    }));
  }).slice(0, 400);
}

function episodeMarks(rowOf) {
  const rowFor = (episode) => rowOf.get(view.line === null ? episode.line : episode.stages[0]);
  const marked = filteredEpisodes().filter((e) => (view.line === null || e.line === view.line) && rowFor(e) !== undefined);
  const inRange = marked.filter((e) => !view.range || (e.raised >= view.range[0] && e.raised <= view.range[1]));
  const numbered = inRange.length <= 60;
  inRange.sort((a, b) => (a === selected) - (b === selected) || b.rank - a.rank);
  return {
    type: "scatter", mode: numbered ? "markers+text" : "markers", hoverinfo: "text", cliponaxis: false,
    x: inRange.map((e) => stamp(e.raised)), y: inRange.map(rowFor), customdata: inRange.map((e) => e.id),
    text: inRange.map((e) => String(e.number)), textfont: { size: 10, color: inRange.map((e) => (e === selected ? "#fff" : COLOUR.ink)) },
    hovertext: inRange.map((e) => `<b>Episode ${e.number}</b>, ${clock(e.raised)}<br>${wrapped(e.message)}`),
    marker: {
      size: inRange.map((e) => (numbered ? 17 + 2 * (e.number > 99) : e === selected ? 11 : 7)),
      symbol: inRange.map((e) => (e.category === "data" ? "square" : "circle")),
      color: inRange.map((e) => (e === selected ? COLOUR.ink : "#fff")),
      line: { width: 1.5, color: inRange.map((e) => (e.category === "data" ? COLOUR.data : COLOUR.ink)) },
    },
  };
}

function drawHeatMap(columns, left) {
  const rows = heatRows(columns);
  const rowOf = new Map(rows.map((row, index) => [row.name, index]));
  const pitch = Math.max(13, Math.min(rows.length > 1 ? 34 : 60, 460 / rows.length));
  const heat = {
    type: "heatmap", x: columns.edges.map(stamp), y: [...rows.keys(), rows.length].map((row) => row - 0.5), z: rows.map((row) => row.z),
    text: rows.map((row) => row.z.map((z, i) => `${literal(row.name)}<br>${clock(columns.start + i * columns.width)}: ${digits(2 ** z, 2)} × the limit`)),
    hoverinfo: "text", hoverongaps: false, zmin: OCTAVES[0], zmax: OCTAVES[1], colorscale: SCALE, showscale: false, ygap: 2,
  };
  return draw($("heat"), [heat, episodeMarks(rowOf)], {
    height: rows.length * pitch + 48, margin: { l: left, r: 14, t: 4, b: 44 }, hoverdistance: 8, shapes: labelShapes(rowOf, rows.length, columns),
    xaxis: timeAxis(columns.range, { showgrid: false }),
    yaxis: axis({ range: [rows.length - 0.5, -0.5], tickvals: [...rows.keys()], ticktext: rows.map((row) => `${literal(shorten(row.name, 24))} `), showgrid: false, fixedrange: true }),
  });
}

function drawCharts(columns, left) {
  const count = DATA.charts.length;
  const layout = { height: 104 * count + 48, margin: { l: left, r: 14, t: 4, b: 44 }, shapes: [], annotations: [] };
  layout.xaxis = timeAxis(columns.range, { anchor: count > 1 ? `y${count}` : "y" });
  const traces = DATA.charts.map((name, k) => {
    const each = shownLines().map((line) => peaks(line, columns, k, k + 1));
    const highest = each[0].map((_, i) => (each.every((z) => z[i] === null) ? null : 2 ** Math.max(...each.map((z) => z[i] ?? -99))));
    const [y, top] = [k ? `y${k + 1}` : "y", Math.max(2, ...highest)];
    const ticks = [0.3, 1, 3, 10, 30, 100, 1e3, 1e4, 1e5, 1e6].filter((tick) => top < 40 || Number.isInteger(Math.log10(tick)));
    layout[`yaxis${y.slice(1)}`] = axis({
      type: "log", range: [-0.8, Math.log10(top) + 0.15], domain: [1 - (k + 0.84) / count, 1 - k / count], fixedrange: true,
      tickvals: ticks, ticktext: ticks.map((tick) => (tick === 1 ? "limit" : `${digits(tick)} ×`)),
    });
    layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, yref: y, y0: 1, y1: 1, line: { color: COLOUR.process, width: 1.2, dash: "dash" } });
    layout.annotations.push({ text: `<b>${literal(name)}</b>`, xref: "paper", yref: `${y} domain`, x: 0, y: 1, yanchor: "top", showarrow: false, bgcolor: "#fffd" });
    return {
      type: "scatter", mode: "lines+markers", yaxis: y, x: highest.map((_, i) => stamp(columns.edges[i] + columns.width / 2)), y: highest,
      line: { color: COLOUR.reading, width: 1.2 }, marker: { size: 2 }, hovertemplate: "%{x}: %{y:.3~r} × the limit<extra></extra>",
    };
  });
  return draw($("charts"), traces, layout);
}

function drawTimelines() {
  const names = view.line === null ? shownLines().map((line) => line.name) : DATA.stages;
  const left = Math.max(64, 16 + 7 * Math.min(24, Math.max(...names.map((name) => name.length))));
  const columns = grid(shownLines(), Math.max(200, $("heat").clientWidth - left - 14));
  const some = shownLines().length < DATA.lineCount ? `the ${shownLines().length} lines with the most episodes` : "all lines";
  $("heat-note").textContent = view.line === null ? `A row for each of ${some}. Click a row for its stages.` : "";
  $("charts-note").textContent = view.line === null ? `The highest score of ${some}.` : DATA.lineCount > 1 ? `Line ${view.line}.` : "";
  $("whole-run").hidden = !view.range;
  return Promise.all([drawHeatMap(columns, left), drawCharts(columns, left)]);
}

function showLine(name) {
  Object.assign(view, { line: name, range: null });
  $("line").selectedIndex = [...$("line").options].findIndex((option) => option.line === name);
  return drawTimelines();
}

function drawLoad() {
  if (!$("load")) return null;
  const traces = ["process", "data"].map((category) => {
    const days = DATA.load.days.filter((day) => day[1] === category);
    return {
      type: "bar", x: days.map(([time]) => stamp(time + DATA.load.width / 2)), y: days.map((day) => day[2]), width: DATA.load.width * 0.85,
      marker: { color: COLOUR[category], pattern: { shape: category === "data" ? "/" : "" } }, hovertemplate: `%{x|%Y-%m-%d}: %{y} ${category}<extra></extra>`,
    };
  });
  return draw($("load"), traces, {
    height: 150, margin: { l: 44, r: 14, t: 4, b: 44 }, barmode: "stack",
    xaxis: timeAxis(DATA.load.range, { fixedrange: true, showgrid: false }), yaxis: axis({ fixedrange: true, tickformat: ",d", nticks: 4, dtick: DATA.load.days.every((day) => day[2] < 4) ? 1 : null }),
  });
}

async function startTimelines() {
  const names = [...LINES.keys()].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  $("line").append(element("option", { line: null }, "all lines"), ...names.map((name) => element("option", { line: name }, name)));
  $("line").onchange = () => showLine($("line").selectedOptions[0].line);
  await Promise.all([showLine(DATA.lineCount > 1 ? null : names[0]), drawLoad()]);
  const zoom = (range) => { view.range = range; drawTimelines(); };
  for (const id of ["heat", "charts"]) onZoom($(id), zoom);
  $("whole-run").onclick = () => zoom(null);
  $("heat").on("plotly_click", ({ points: [point] }) => {
    if (point.customdata) openEpisode(point.customdata, true);
    else if (view.line === null) showLine(shownLines()[point.pointIndex[0]].name);
  });
}
