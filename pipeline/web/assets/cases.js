// Episodes with what operators said about them, from `cases.py`: their table, and one episode's notes.

const MOST_CASES = 200;
const VERDICTS = { fault: "real fault", instrument: "instrument", intended: "intended change", false_alarm: "false alarm" };

const verdictText = ({ verdict, name }) => (verdict ? `${VERDICTS[verdict]}${name && `: ${name}`}` : "");
const alarmsFirst = (episodes) => episodes.toSorted((a, b) => (a.category === "trend") - (b.category === "trend"));
const caseStatus = (e) => verdictText(e) || (e.acknowledged ? `acknowledged by ${e.acknowledged}` : e.cleared === null ? "new" : "");

// `now(line)` is the time on a line, and `several` whether there is more than one.
function caseTable(id, episodes, { chosen, now, several }) {
  const isOpen = episodes.every((e) => e.cleared === null);
  const lasted = (e) => Math.max(0, (e.cleared ?? now(e.line)) - e.raised);
  const due = (e) => e.limitAt !== null && e.cleared === null && Math.max(0, e.limitAt - now(e.line));
  const ended = (e) => (e.cleared === null ? "still open" : reasonName(e.reason));
  const what = (e) => sentence(`${e.sensors.slice(0, 2).map(sensorName).join(", ")} ${episodeFault(e)}`.trim(), e.sensors.length);
  return episodes.length > 0 && [
    table([
      { name: "Severity", class: "plain", key: (e) => -SEVERITIES.indexOf(e.severity), cell: (e) => severityBadge(e.severity) },
      { name: "What", class: "first", key: episodeCause, cell: (e) => [link({ ...NO_EPISODE, episode: e.id }, {}, what(e)), !e.name && likeness(e.resembles)] },
      several && { name: "Line", class: "name", key: (e) => e.line, cell: (e) => e.line },
      { name: "Stage", class: "name", key: (e) => e.stages[0], cell: (e) => some(e.stages, 1) },
      { name: "Raised", class: isOpen ? "tight minor" : "tight", key: (e) => e.raised, cell: (e) => clock(e.raised) },
      { name: isOpen ? "Open for" : "Lasted", class: "number", key: lasted, cell: (e) => span(lasted(e)) },
      episodes.some((e) => due(e) !== false) && { name: "Limit in", class: "number", key: (e) => e.limitAt ?? Infinity, cell: (e) => due(e) !== false && element("b", { class: "due" }, due(e) ? span(due(e)) : "due") },
      !isOpen && { name: "Ended", class: "tight", key: ended, cell: ended },
      { name: "Status", class: "plain status", key: caseStatus, cell: (e) => [element(caseStatus(e) === "new" ? "b" : "span", {}, caseStatus(e)), e.note && element("q", {}, e.note)] },
    ], episodes, { id, sort: "sort", most: MOST_CASES, attributes: (e) => ({ "data-id": e.id, class: e.id === chosen && "selected" }) }),
    episodes.length > MOST_CASES && note(`These are ${MOST_CASES} of ${episodes.length.toLocaleString("en")}. Filter or sort for the others.`),
  ];
}

function actList(acts) {
  const did = (act) => (act.verdict ? ["gave the verdict ", element("b", {}, verdictText(act)), act.advice && ` (advice: ${act.advice})`] : act.acknowledge ? "acknowledged it" : "wrote");
  return acts.length > 0 && element("ul", { class: "acts" }, acts.map((act) =>
    element("li", {}, element("span", { class: "note" }, stamp(act.time).slice(0, 16)), ` ${act.by} `, did(act), act.text && [": ", element("q", {}, act.text)])));
}

// Pauses, and all else that is not watched, as far as they bear on the filter.
function filteredScopes(scopes, lines) {
  const matches = wordFilter(place.words ?? "", lines);
  return scopes.filter(({ line, sensor, by, note, detail }) => (!place.line || line === null || line === place.line)
    && (!place.stage || !sensor || SENSORS.get(sensor)?.stage === place.stage) && matches(() => [line, sensor, by, note, detail]));
}

const onLine = (line, several) => (several ? ` on ${line ?? "every line"}` : "");
const scopeText = ({ line, sensor }, several) => `${sensor ?? "every sensor"}${onLine(line, several)}`;

// `button` may give a control for each pause.
function pauseTable(pauses, several, button) {
  return pauses.length ? table([
    { name: "What", class: "first", key: (pause) => scopeText(pause, several), cell: (pause) => sentence(scopeText(pause, several), pause.sensor) },
    { name: "Until", key: (pause) => pause.until, cell: (pause) => clock(Date.parse(pause.until)) },
    { name: "By", key: (pause) => pause.by, cell: (pause) => pause.by },
    { name: "Note", cell: (pause) => pause.note },
    button && { name: "", class: "plain number", cell: button },
  ], pauses, { id: "pauses", sort: "sort", attributes: ({ line, sensor }) => ({ "data-id": JSON.stringify([line, sensor]) }) }) : note(`Nothing is paused${filterText() && ` ${filterText()}`}.`);
}
