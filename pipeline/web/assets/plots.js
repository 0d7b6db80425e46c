// Plots, and above all that of a sensor against what was expected. Users' text reaches one only through `literal`.

const COLOUR = { process: "#c24a00", data: "#5b4a9e", trend: "#00705f", reading: "#0072b2", limit: "#b3001b", echo: "#b3bcc7", muted: "#5d6874", ink: "#17212b", grid: "#e9ecf0" };
const BAND = 3; // standard deviations
const MOST_POINTS = 1500;
const MARGIN = { l: 58, r: 12 };
const MODE_COLOURS = ["#cfe3f1", "#e9e1c4", "#d5e8d4", "#e6d7ea", "#d9dde2", "#f2dcd3"];
const plots = new Set();

// Plotly reads tags and entities in every label.
const literal = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const wrapped = (text) => (text.match(/.{1,60}(\s|$)|.{1,60}/gs) ?? []).map(literal).join("<br>");
const unstamp = (text) => Date.parse(`${text.slice(0, 10)}T${text.slice(11) || "00:00"}${text.length === 13 ? ":00" : ""}Z`);

function unpack(text, Type) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

function unrun([first, ...runs]) {
  const numbers = [first];
  for (let i = 0; i < runs.length; i += 2) {
    for (let repeat = 0; repeat < runs[i + 1]; repeat++) numbers.push(numbers.at(-1) + runs[i]);
  }
  return numbers;
}

const plotlyLoaded = new Response(new Response(unpack($("plotly").textContent, Uint8Array)).body.pipeThrough(new DecompressionStream("gzip")))
  .text().then((source) => document.head.append(element("script", {}, source)));

const axis = (settings) => ({ gridcolor: COLOUR.grid, linecolor: "#c5ccd4", zeroline: false, ...settings });
const timeAxis = (range, settings) => axis({ type: "date", range, showline: true, ticks: "outside", tickangle: 0, tickcolor: "#c5ccd4", ...settings });
const plotNode = (id) => element("div", { class: "plot", "data-id": id, "data-keep": true });

// Plotly takes numbers on a time axis for the browser's local time, and text as it stands. So times go in as text.
// A plot keeps one offset from UTC, or its lines would double back when the clocks do.
function withStamps(traces, layout) {
  if (layout.xaxis?.type !== "date") return { traces, layout };
  const [from, to] = layout.xaxis.range.map((time) => (typeof time === "number" ? time : 0));
  const offset = zoneOffset(from);
  const shown = (time) => (typeof time === "number" ? utcStamp(time + offset) : time);
  const placed = (...keys) => (item) => (item.xref === "paper" ? item : { ...item, ...Object.fromEntries(keys.map((key) => [key, shown(item[key])])) });
  const caution = offset === zoneOffset(to) ? [] : [plotText(`axis in ${zoneName(from)}, as before the clocks changed`, { xref: "paper", yref: "paper", x: 1, y: 0, yanchor: "bottom", bgcolor: "#fffd" })];
  return {
    offset, traces: traces.map((trace) => ({ ...trace, x: trace.x.map(shown) })),
    layout: { ...layout, xaxis: { ...layout.xaxis, range: layout.xaxis.range.map(shown) }, shapes: layout.shapes?.map(placed("x0", "x1")), annotations: [...(layout.annotations ?? []).map(placed("x")), ...caution] },
  };
}

// `zoomed` is called with the range of time that the reader dragged over, or with null on a double click.
async function draw(node, traces, layout, zoomed) {
  node.style.height = `${layout.height}px`;
  await plotlyLoaded;
  for (const plot of plots) if (!plot.isConnected && plots.delete(plot)) Plotly.purge(plot);
  if (!node.isConnected || document.querySelector(".dragcover")) return; // a live plot must not be redrawn under a drag
  const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: COLOUR.ink };
  const hoverlabel = { bgcolor: "#fff", bordercolor: COLOUR.muted, align: "left", font };
  const dragmode = zoomed && !matchMedia("(pointer: coarse)").matches && "zoom"; // a finger must still scroll the page
  const config = { responsive: true, displayModeBar: false, showTips: false, doubleClick: false };
  const shown = withStamps(traces, layout);
  node.zoomed = (range) => zoomed?.(range && range.map((time) => time - shown.offset));
  await Plotly.react(node, shown.traces, { font, hoverlabel, showlegend: false, hovermode: "closest", dragmode: dragmode || false, ...shown.layout }, config);
  if (plots.has(node)) return;
  plots.add(node);
  node.on("plotly_relayout", (change) => "xaxis.range[0]" in change && node.zoomed?.([0, 1].map((end) => unstamp(change[`xaxis.range[${end}]`]))));
  node.on("plotly_doubleclick", () => node.zoomed?.(null));
}

// The points of one series from `series.py`. What it lacks is NaN.
function decoded(series) {
  if (series.points) return series.points;
  const columns = Object.fromEntries(["values", "expected", "spread", "low", "high", "residuals"].map((name) => [name, unpack(series[name] ?? "", Float32Array)]));
  return (series.points = unrun(series.steps).map((step, i) => {
    const amount = (name) => (series.states ? series.states[columns[name][i]] : columns[name][i] + series.level);
    const [value, expected, low, high] = ["values", "expected", "low", "high"].map(amount);
    return { time: step * DATA.period, grain: series.grain, value, expected, low, high, spread: +columns.spread[i], residual: +columns.residuals[i] };
  }));
}

// The finest points that there are in `range`, and one more at each side, so that lines reach the edges.
function finestPoints(all, [from, to]) {
  const taken = [];
  const points = all.toSorted((a, b) => a.grain - b.grain).flatMap((series) => {
    const own = decoded(series).filter(({ time }) => !taken.some(([first, last]) => time >= first && time <= last));
    taken.push([series.first * DATA.period, series.last * DATA.period]);
    return own;
  }).sort((a, b) => a.time - b.time);
  return points.filter((point, i) => (points[i + 1] ?? point).time > from - 1 && (points[i - 1] ?? point).time <= to);
}

// Single steps look noisier than means. So in a long range, the finer parts are merged to match the coarser.
function shownPoints(series, range) {
  const [points, steps] = [finestPoints(series, range), (range[1] - range[0]) / DATA.period];
  if (steps <= MOST_POINTS || series.some(({ states }) => states)) return points;
  const grain = points.reduce((most, p) => (p.grain <= steps / 100 ? Math.max(most, p.grain) : most), 2 ** Math.ceil(Math.log2(steps / MOST_POINTS)));
  return [...Map.groupBy(points, ({ time }) => Math.floor(time / DATA.period / grain)).values()].flatMap((group) => {
    const read = group.filter(({ value }) => Number.isFinite(value));
    if (read.length < 2) return read.map((point) => ({ ...point, grain: Math.max(grain, point.grain) }));
    const paired = read.some(({ expected }) => Number.isFinite(expected)) ? read.filter(({ expected }) => Number.isFinite(expected)) : read;
    const mean = (name) => paired.reduce((sum, p) => sum + p[name] * p.grain, 0) / paired.reduce((sum, p) => sum + p.grain, 0);
    const end = (pick, name) => pick(...read.map((p) => (Number.isFinite(p[name]) ? p[name] : p.value)));
    return { grain, time: mean("time"), value: mean("value"), expected: mean("expected"), spread: mean("spread"), low: end(Math.min, "low"), high: end(Math.max, "high") };
  });
}

// Cuts points into unbroken runs. A sensor that is read seldom is joined up; one that misses its usual turns is not.
function unbroken(points, has) {
  const kept = points.filter(has);
  const gaps = kept.map((point, i) => i && (point.time - kept[i - 1].time) / Math.max(point.grain, kept[i - 1].grain));
  const usual = Math.max(DATA.period, gaps.slice(1).sort((a, b) => a - b)[gaps.length >> 1] ?? 0);
  const runs = [];
  kept.forEach((point, i) => (!i || gaps[i] > 3 * usual || point.turn !== kept[i - 1].turn ? runs.push([point]) : runs.at(-1).push(point)));
  return runs;
}

function joined(runs, y) {
  const points = runs.flatMap((run) => [...run, null]).slice(0, -1);
  return { type: "scatter", x: points.map((point) => point && point.time), y: points.map((point) => point && y(point)) };
}

function area(runs, low, high, name, fillcolor) {
  const outlines = runs.map((run) => [...run.map((p) => ({ time: p.time, y: high(p) })), ...run.toReversed().map((p) => ({ time: p.time, y: low(p) }))]);
  return { ...joined(outlines, (point) => point.y), name, mode: "none", fill: "toself", fillcolor, hoverinfo: "skip" };
}

function turned(point) {
  const turn = Math.floor(point.value / 360);
  const [value, low, high] = [point.value, point.low, point.high].map((angle) => angle - 360 * turn);
  return { ...point, turn, value, low, high, expected: point.expected - 360 * turn };
}

function amountTraces(points, unit) {
  const [read, expected] = ["value", "expected"].map((name) => unbroken(points, (point) => Number.isFinite(point[name])));
  const coarse = (point) => Number.isFinite(point.low);
  const hover = (name) => `${name} %{y:.6~g} ${literal(unit).replaceAll("%", "&#37;")}<extra></extra>`;
  const sizes = read.flatMap((run) => [...run.map(() => (run.length < 2 || points.length < 70 ? 4 : 0)), 0]);
  return [
    area(expected.map((run) => run.filter((p) => p.spread >= 0)), (p) => p.expected - BAND * p.spread, (p) => p.expected + BAND * p.spread, "band", "#5d687424"),
    area(read.map((run) => run.some(coarse) ? run : []), (p) => (coarse(p) ? p.low : p.value), (p) => (coarse(p) ? p.high : p.value), "range", "#0072b238"),
    { ...joined(expected, (p) => p.expected), name: "expected", mode: "lines", line: { color: COLOUR.muted, width: 1.2, dash: "4px,3px" }, hovertemplate: hover("expected") },
    { ...joined(read, (p) => p.value), name: "reading", mode: sizes.some(Boolean) ? "lines+markers" : "lines", marker: { size: sizes, opacity: 1, line: { width: 0 } }, line: { color: COLOUR.reading, width: 1.5 }, hovertemplate: hover("reading") },
  ];
}

// A bucket that holds several states shows two of them.
function stateTraces(points) {
  const runs = unbroken(points, (point) => point.value !== undefined).map((run) => run.flatMap((p) => (p.high === p.value ? [p] : [p, { ...p, value: p.high }])));
  return [{ ...joined(runs, (p) => literal(p.value)), name: "reading", mode: "lines", line: { color: COLOUR.reading, width: 2, shape: "hv" }, hovertemplate: "%{y}<extra></extra>" }];
}

function extent(numbers) {
  const finite = numbers.filter(Number.isFinite);
  if (!finite.length) return undefined;
  const [low, high] = [Math.min, Math.max].map((pick) => finite.reduce((a, b) => pick(a, b)));
  const pad = (high - low) * 0.1 || Math.abs(high) * 0.01 || 1;
  return [low - pad, high + pad];
}

const shade = (from, to, fillcolor) => ({ type: "rect", yref: "paper", y0: 0, y1: 1, x0: from, x1: to, fillcolor, line: { width: 0 }, layer: "below" });
const plotText = (text, settings) => ({ text: literal(text), showarrow: false, font: { size: 11, color: COLOUR.muted }, ...settings });

// A dotted line leads from the level at the time of the forecast to the limit, where a bar shows the interval.
function forecastTraces({ limit, time, earliest, latest }, actual, from, range) {
  const line = { type: "scatter", mode: "lines", hoverinfo: "skip" };
  return [
    { ...line, name: "interval", x: [Date.parse(earliest), latest ? Date.parse(latest) : Math.max(range[1], Date.parse(time))], y: [limit, limit], line: { color: "#00705f55", width: 9 } },
    { ...line, name: "forecast", x: [from, Date.parse(time)], y: [actual, limit], mode: "lines+markers", marker: { size: [0, 8] }, line: { color: COLOUR.trend, width: 2, dash: "dot" } },
  ];
}

// `marks` may hold the `onset`; `shaded`, a list of [from, to, colour]; the `variable` of a record at `time`, for its
// forecast; and levels that were `told` at a `time`, as `actual` and `expected`.
function drawSensor(node, name, series, range, marks, zoomed) {
  const { kind, limits } = SENSORS.get(name);
  const points = shownPoints(series, range).map((point) => (kind === "angle" ? turned(point) : point));
  const traces = kind === "state" ? stateTraces(points) : amountTraces(points, unitOf(name));
  const shapes = (marks.shaded ?? []).map(([from, to, colour]) => shade(from, to, `${colour}14`));
  const annotations = [];
  const inView = points.filter(({ time }) => time >= range[0] && time <= range[1]);
  const seen = (inView.length ? inView : points).flatMap((p) => [p.value, p.low, p.high, p.expected - BAND * p.spread, p.expected + BAND * p.spread]);
  const [forecast, told] = [marks.variable?.forecast, marks.told ?? []];
  const toldTrace = (key, symbol) => ({ type: "scatter", name: `told ${key}`, mode: "markers", x: told.map((p) => p.time), y: told.map((p) => p[key]), marker: { symbol, size: 7, color: COLOUR.muted }, hovertemplate: `${key} %{y:.6~g}<extra></extra>` });
  if (told.length) traces.push(toldTrace("actual", "circle"), toldTrace("expected", "circle-open"));
  seen.push(...told.flatMap((p) => [p.actual, p.expected]));
  if (forecast) traces.push(...forecastTraces(forecast, marks.variable.actual, marks.time, range));
  if (forecast && range[1] > marks.time) seen.push(forecast.limit);
  for (const limit of new Set([...(limits ?? []), forecast?.limit].filter(Number.isFinite))) {
    shapes.push({ type: "line", name: "limit", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit, line: { color: COLOUR.limit, width: 1.2 } });
    annotations.push(plotText(`operating limit ${digits(limit, 6)}`, { xref: "paper", x: 0, xanchor: "left", y: limit, yanchor: "bottom", font: { size: 11, color: COLOUR.limit } }));
  }
  if (marks.onset >= range[0] && marks.onset <= range[1]) {
    shapes.push({ type: "line", name: "onset", yref: "paper", y0: 0, y1: 1, x0: marks.onset, x1: marks.onset, line: { color: COLOUR.ink, width: 1, dash: "dot" } });
    annotations.push(plotText("onset", { x: marks.onset, yref: "paper", y: 1, yanchor: "bottom" }));
  }
  if (!seen.some((value) => typeof value === "string" || Number.isFinite(value))) annotations.push(plotText("No readings for this period", { xref: "paper", yref: "paper", x: 0.5, y: 0.5 }));
  const amounts = extent(seen)?.map((end) => (kind === "angle" ? Math.min(360, Math.max(0, end)) : end));
  const scale = kind === "state" ? { type: "category" } : { range: amounts, exponentformat: "none", nticks: 6, showticklabels: Boolean(amounts) };
  return draw(node, traces, {
    height: kind === "state" ? 140 : 210, margin: { ...MARGIN, t: 16, b: 40 }, shapes, annotations, hovermode: "x unified",
    xaxis: timeAxis(range, { nticks: Math.max(3, Math.floor(node.clientWidth / 90)), hoverformat: "%Y-%m-%d %H:%M:%S" }), yaxis: axis({ fixedrange: true, automargin: true, ...scale }),
  }, zoomed);
}

// A sensor's heading, and the place for its plot.
function sensorFigure(name, extra) {
  const { stage, description, kind } = SENSORS.get(name);
  const about = [description, `in ${stage}`, kind !== "state" && unitOf(name)].filter(Boolean).join(" · ");
  return element("figure", { "data-id": `sensor ${name}` }, element("figcaption", {}, element("b", {}, sensorName(name)), " ", element("span", { class: "note" }, about), extra), plotNode(name));
}

const KEY = {
  reading: "reading", range: "lowest to highest, where steps are merged", expected: "expected", band: `usual range (±${BAND} σ)`,
  told: "actual (●) and expected (○) by the alarm, where no readings are kept",
  process: "process episode", data: "data episode", trend: "trend episode", label: "labelled fault", forecast: "forecast, with its 90% interval",
};
const plotKey = (...kinds) => element("div", { class: "key" }, kinds.filter(Boolean).map((kind) => element("span", {}, element("i", { class: kind }), KEY[kind])));
const isMerged = (series, range) => shownPoints(series, range).slice(1, -1).some((point) => Number.isFinite(point.low));

// `periods` holds `modes` and `unwatched`, each a list of [first step, last step, name].
function periodStrips(periods, [from, to], left = MARGIN.l) {
  const modes = [...new Set(periods?.modes.map(([, , name]) => name))].sort(byName);
  const strip = (title, runs = [], colour) => {
    const bars = runs.map(([first, last, name]) => [(first - 0.5) * DATA.period, (last + 0.5) * DATA.period, name, first * DATA.period, last * DATA.period])
      .filter(([start, end]) => end > from && start < to).map(([start, end, name, first, last]) => {
        const [a, b] = [start, end].map((time) => (100 * (Math.min(to, Math.max(from, time)) - from)) / (to - from));
        return element("span", { style: `left: ${a}%; width: ${b - a}%; ${colour(name)}`, title: `${name}: ${clock(first)} to ${clock(last)}` }, name);
      });
    return bars.length > 0 && element("div", { class: "strip", "data-id": title, style: `--left: ${left}px` }, element("small", {}, title), element("div", {}, bars));
  };
  return [
    strip("mode", periods?.modes, (name) => `background: ${MODE_COLOURS[modes.indexOf(name) % MODE_COLOURS.length]}`),
    strip("not watched", periods?.unwatched, () => ""),
  ];
}
