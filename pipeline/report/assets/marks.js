// What is drawn over the heat map: labels, episodes, and a few words on each where there is room.

const MOST_NUMBERED = { process: 60, trend: 20, data: 20 };
const LETTER_WIDTH = 6.6;
const MARK_RADIUS = 11;

// The row for something on this line, stage and sensor; -1 if it is not in view.
function rowFor(rows, line, stage, sensor) {
  const names = { line, stage, sensor };
  return rows.findLastIndex((row) => row.line.name === line && row.name === names[row.kind]);
}

function labelOutlines(rows, columns) {
  const pad = Math.max(DATA.period / 2, (columns.range[1] - columns.range[0]) / 500);
  const corners = DATA.labels.flatMap(({ line, start, end, stages }) => {
    const named = [...new Set([undefined, ...stages].map((stage) => rowFor(rows, line, stage)))].filter((row) => row >= 0);
    const spans = named.length ? named.map((row) => [row, row]) : line === view.line ? [[0, DATA.stages.length - 1]] : [];
    const [left, right] = [start - pad, end + pad];
    return spans.flatMap(([first, last]) => {
      const [top, bottom] = [first - 0.43, last + 0.43];
      return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top], [left, null]];
    });
  });
  return { type: "scatter", mode: "lines", hoverinfo: "skip", x: corners.map(([x]) => x), y: corners.map(([, y]) => y), line: { color: COLOUR.reading, width: 1.5 } };
}

const inView = ({ row, time }) => row >= 0 && (!view.range || (time >= view.range[0] && time <= view.range[1]));
const placed = (rows, e) => ({ e, time: e.raised, row: rowFor(rows, e.line, e.stages[0], e.sensors[0]) });

// A stuck or silent sensor lifts no score, and nor does a fault once it is diagnosed. So a bar shows how long each lasted.
function durations(rows) {
  const bars = (category, start, settings) => {
    const ends = view.episodes.filter((e) => e.category === category).map((e) => placed(rows, e)).filter(({ row }) => row >= 0)
      .flatMap(({ e, row }) => [[e[start], row], [e.cleared ?? lastTime(rows[row].line), row], [e[start], null]]);
    return { type: "scatter", mode: "lines", hoverinfo: "skip", x: ends.map(([x]) => x), y: ends.map(([, y]) => y), ...settings };
  };
  const outages = view.line === null ? [] : [bars("data", "onset", { opacity: 0.6, line: { color: COLOUR.data, width: 9 } })];
  const trends = bars("trend", "raised", { line: { color: COLOUR.trend, width: 2, dash: "4px,3px" } });
  return [...outages, trends, bars("process", "raised", { line: { color: COLOUR.ink, width: 2 } })];
}

function marks(rows) {
  const episodes = view.episodes.toSorted((a, b) => (a === view.chosen) - (b === view.chosen) || b.rank - a.rank);
  const raised = episodes.map((e) => placed(rows, e)).filter(inView);
  const joined = episodes.flatMap((e) => e.joined.map(([time, stage, sensor]) => ({ e, record: time, time: Date.parse(time), sensor, row: rowFor(rows, e.line, stage, sensor) }))).filter(inView);
  const points = (list, hover, size, settings, marker) => ({
    type: "scatter", mode: "markers", hoverinfo: "text", cliponaxis: false, x: list.map(({ time }) => time), y: list.map(({ row }) => row),
    customdata: list.map(({ e, record }) => [e.id, record]), hovertext: list.map(hover), ...settings, marker: { size, opacity: 1, color: "#fff", ...marker },
  });
  const ofCategory = (category, symbol) => {
    const list = raised.filter(({ e }) => e.category === category);
    const numbered = list.length <= (MOST_NUMBERED[category] * Math.min(1000, innerWidth)) / 1000;
    const chosen = (yes, no) => list.map(({ e }) => (e === view.chosen ? yes : no));
    const hover = ({ e }) => `<b>Episode ${e.number}</b>, ${clock(e.raised)}<br>${wrapped(e.message)}`;
    const numbers = { mode: "markers+text", text: list.map(({ e }) => String(e.number)), textfont: { size: 10, color: chosen("#fff", COLOUR.ink) } };
    const line = { width: 1.5, color: chosen("#fff", category === "process" ? COLOUR.ink : COLOUR[category]) };
    return points(list, hover, numbered ? chosen(21, 18) : chosen(11, 6), numbered && numbers, { symbol, color: chosen(COLOUR.ink, "#fff"), line });
  };
  const further = view.line === null || joined.length > 60 ? [] : joined;
  $("key-joined").hidden = !further.length;
  const hover = ({ e, time, sensor }) => `<b>Episode ${e.number}</b>, ${clock(time)}<br>now also names ${literal(sensor)}`;
  return [points(further, hover, 8, {}, { symbol: "cross-thin", line: { width: 1.5, color: COLOUR.ink } }), ofCategory("data", "square"), ofCategory("trend", "diamond"), ofCategory("process", "circle")];
}

function caption(episode, row) {
  const sensor = row.kind === "sensor" ? "" : shorten(episode.sensors[0] ?? "", 24);
  const words = [row.kind === "line" && `${shorten(episode.stages[0], 24)}:`, sensor, episodeFault(episode)].filter(Boolean).join(" ");
  return DATA.judged && judgement(episode) === "false alarm" ? `false alarm, ${words}` : words;
}

// A caption keeps clear of a stage's scores where it can, and always of the marks and the other captions.
function captions(rows, columns, pixels) {
  const [from, to] = columns.range;
  const pixel = (time) => Math.min(pixels, Math.max(0, ((time - from) / (to - from)) * pixels));
  const raised = view.episodes.toSorted((a, b) => a.rank - b.rank).map((e) => placed(rows, e)).filter(inView);
  const few = (category) => raised.filter(({ e }) => e.category === category).length <= MOST_NUMBERED[category];
  const wanted = CATEGORIES.filter(few).flatMap((category) => raised.filter(({ e }) => e.category === category))
    .map(({ e, row, time }) => ({ row, start: pixel(time), end: pixel(e.cleared ?? to), text: caption(e, rows[row]) }));
  for (const { line, start, end, stages, outcome, episode, furthest } of DATA.labels) {
    const row = rowFor(rows, line, stages[0]);
    if (!episode && furthest.length && inView({ row, time: start })) wanted.push({ row, start: pixel(start), end: pixel(end), text: outcome });
  }
  const taken = raised.map(({ row, time }) => [row, pixel(time) - MARK_RADIUS, pixel(time) + MARK_RADIUS]);
  return wanted.flatMap(({ row, start, end, text }) => {
    const width = LETTER_WIDTH * text.length + 6;
    const isFree = (x) => x >= 0 && x + width <= pixels && !taken.some(([other, a, b]) => other === row && a < x + width && b > x);
    const [after, before, on] = [Math.max(end + 4, start + MARK_RADIUS), start - MARK_RADIUS - width - 1, start + MARK_RADIUS + 1];
    const isPassed = taken.some(([other, a]) => other === row && a > start && a < after); // it would seem to be a later mark's
    const x = (view.line === null || isPassed || end >= pixels ? [on, before] : [after, before, on]).find(isFree);
    if (x === undefined) return [];
    taken.push([row, x, x + width]);
    const place = x < start ? { x: (x + width) / pixels, xanchor: "right" } : { x: x / pixels, xanchor: "left" };
    return [{ ...place, xref: "paper", y: row, text: literal(text), showarrow: false, bgcolor: "#ffffffd9", borderpad: 1, font: { size: 11 } }];
  });
}
