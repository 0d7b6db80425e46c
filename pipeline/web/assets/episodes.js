// Lists of episodes, and the ways to narrow them: by line, by stage and by words. Rows are from `episodes.py`.

const NO_EPISODE = { episode: null, record: null, zoom: null };
const NO_FILTER = { line: null, stage: null, words: null };
const lowered = (text) => text.toLowerCase().replace(/\s+/g, " ").trim();
const escaped = (text) => text.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");

// Returns a test for a list of terms. A whole name, such as a line's, finds only itself. Any other word finds the
// terms in which a word starts with it, though never the start of a longer number.
function wordFilter(text, lines) {
  const names = new Set([...lines, ...DATA.stages, ...SENSORS.keys(), ...SEVERITIES].map(lowered));
  const words = names.has(lowered(text)) ? [lowered(text)] : lowered(text).split(" ").filter(Boolean);
  const patterns = words.map((word) => new RegExp(names.has(word) ? `^${escaped(word)}$` : `(?<![\\p{L}\\d])${escaped(word)}${/\d$/.test(word) ? "(?!\\d)" : ""}`, "u"));
  return (terms) => patterns.every((pattern) => terms().some((term) => term && pattern.test(lowered(term))));
}

// Those of `episodes` that the address asks for. `lines` are the names of all lines.
function filtered(episodes, lines, { line, stage, words = "" } = place) {
  const matches = wordFilter(words, lines);
  const terms = (e) => [e.id, e.line, e.category, e.severity, episodeFault(e), reasonName(e.reason), e.mode, clock(e.raised), e.resembles, e.name, e.note, e.verdict && VERDICTS[e.verdict], ...e.stages, ...e.sensors, ...(e.terms ?? [])];
  return episodes.filter((e) => (!line || e.line === line) && (!stage || e.stages[0] === stage) && matches(() => terms(e)));
}

const filterText = () => [place.line && `on ${place.line}`, place.stage && `in ${place.stage}`, place.words && `with “${place.words}”`].filter(Boolean).join(" ");

// Each change of the filter lets go of the chosen episode, so that what is shown is always in the list.
function drawFilter(lines) {
  const names = [...new Set([...lines, place.line].filter(Boolean))].sort(byName);
  $("line").hidden = names.length < 2;
  patch($("line"), options([["", "All lines"], ...names.map((name) => [name, name])], place.line));
  $("line").value = place.line ?? "";
  $("line").onchange = () => go({ line: $("line").value, ...NO_EPISODE, label: null, sensorline: null });
  if ($("filter").value !== (place.words ?? "")) $("filter").value = place.words ?? "";
  $("filter").oninput = () => go({ words: $("filter").value, ...NO_EPISODE }, Boolean(place.words && $("filter").value));
  patch($("filter-note"), filterText() && link({ ...NO_FILTER, ...NO_EPISODE }, { class: "button" }, place.stage ? `Show all, not only ${shorten(place.stage, 24)}` : "Show all"));
}

function commonest(texts) {
  const counts = new Map();
  for (const text of texts) counts.set(text, (counts.get(text) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1]).map(([text, count]) => (count > 1 ? `${count.toLocaleString("en")} × ${text}` : text));
}

// Each episode counts in the stage where it began. `state(stage, own)` gives a box's {summary, kind}.
function drawStages(episodes, state) {
  return [...document.querySelectorAll(".flow .box")].map((box, k) => {
    const name = DATA.stages[k];
    const own = episodes.filter((episode) => episode.stages[0] === name);
    const worst = Math.max(-1, ...own.map(({ severity }) => SEVERITIES.indexOf(severity)));
    const causes = commonest(own.map(episodeCause));
    const [cause] = commonest(own.filter(({ severity }) => severity === SEVERITIES[worst]).map(episodeCause));
    const { summary, kind = "" } = state(name, own);
    box.style.order = -worst; // on a phone, the worst come first
    box.classList.toggle("calm", !own.length);
    const attributes = { class: `stage ${SEVERITIES[worst] ?? "quiet"} ${kind}`, title: [name, ...causes.slice(0, 8)].join("\n"), "aria-current": name === place.stage && "true" };
    patch(box, link({ stage: name === place.stage ? null : name, ...NO_EPISODE }, attributes, element("b", {}, name), element("small", {}, summary), cause && element("span", {}, cause)));
    return box;
  });
}
