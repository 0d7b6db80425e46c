// The console's tables: episodes, pauses and commands.

const MOST_ROWS = 200;
const at = (instant) => clock(Date.parse(instant));

function episodeTable(id, episodes, chosen) {
  const isOpen = id === "open";
  const due = (e) => e.limitAt !== null && e.cleared === null && Math.max(0, e.limitAt - e.raised - e.lasted);
  return [
    episodes.length > 0 && table([
      { name: "Severity", class: "plain", key: (e) => -SEVERITIES.indexOf(e.severity), cell: (e) => severityBadge(e.severity) },
      { name: "What", class: "first", key: episodeCause, cell: (e) => link({ ...NO_EPISODE, episode: e.id }, {}, sentence(`${some(e.sensors.map(sensorName), 2)} ${episodeFault(e)}`.trim(), e.sensors.length)) },
      isFleet() && { name: "Line", class: "name", key: (e) => e.line, cell: (e) => e.line },
      { name: "Stage", class: "name", key: (e) => e.stages[0], cell: (e) => some(e.stages, 1) },
      { name: "Raised", class: isOpen ? "tight minor" : "tight", key: (e) => e.raised, cell: (e) => clock(e.raised) },
      { name: isOpen ? "Open for" : "Lasted", class: "number", key: (e) => e.lasted, cell: (e) => span(e.lasted) },
      episodes.some((e) => due(e) !== false) && { name: "Limit in", class: "number", key: (e) => e.limitAt ?? Infinity, cell: (e) => due(e) !== false && element("b", { class: "trend-word" }, due(e) ? span(due(e)) : "due") },
      !isOpen && { name: "Ended", class: "tight", key: (e) => reasonName(e.reason), cell: (e) => reasonName(e.reason) },
    ], episodes, { id, sort: "sort", most: MOST_ROWS, attributes: (e) => ({ "data-id": e.id, class: e.id === chosen && "selected" }) }),
    episodes.length > MOST_ROWS && note(`These are ${MOST_ROWS} of ${episodes.length.toLocaleString("en")}. Filter or sort for the others.`),
    isOpen && live.openCount > live.open.length && note(`This page holds the ${live.open.length.toLocaleString("en")} most urgent of ${live.openCount.toLocaleString("en")}. Choose a line for all of its own.`),
    !episodes.length && (filterText() || !isOpen) && note(`No ${isOpen ? "open" : "cleared"} episode${filterText() && ` ${filterText()}`}.`),
  ];
}

// Pauses, and all else that is not watched, as far as they bear on the filter.
function filteredScopes(scopes) {
  const matches = wordFilter(place.words ?? "", live.lines);
  return scopes.filter(({ line, sensor, by, note, detail }) => (!place.line || line === null || line === place.line)
    && (!place.stage || !sensor || SENSORS.get(sensor)?.stage === place.stage) && matches(() => [line, sensor, by, note, detail]));
}

function pauseTable(pauses) {
  return pauses.length ? table([
    { name: "What", class: "first", key: scopeText, cell: (pause) => sentence(scopeText(pause), pause.sensor) },
    { name: "Until", key: (pause) => pause.until, cell: (pause) => at(pause.until) },
    { name: "By", key: (pause) => pause.by, cell: (pause) => pause.by },
    { name: "Note", cell: (pause) => pause.note },
    DATA.controls && { name: "", class: "plain number", cell: (pause) => actButton("resume", pause) },
  ], pauses, { id: "pauses", sort: "sort", attributes: ({ line, sensor }) => ({ "data-id": JSON.stringify([line, sensor]) }) }) : note(`Nothing is paused${filterText() && ` ${filterText()}`}.`);
}

function commandText(command) {
  const episode = [...live.open, ...live.cleared].find(({ id }) => id === command.episode);
  const about = command.episode && link({ ...NO_FILTER, ...NO_EPISODE, episode: command.episode }, {}, episode ? episodeText(episode) : `episode ${command.episode}${onLine(command.line)}`);
  if (about) return [command.action === "undo" ? "Undo the acceptance of " : `${sentence(command.action)} `, about];
  if (command.action === "pause") return `Pause ${scopeText(command)} until ${at(command.until)}`;
  return command.action === "resume" ? `End the pause of ${scopeText(command)}` : `${sentence(command.action)} ${command.model ? `model ${command.model}` : command.line}`;
}

function receiptTable(receipts) {
  const outcome = ({ outcome, reason, effective }) => (outcome === "refused" ? element("span", { class: "bad" }, `refused: ${reason}`) : `applied${effective ? ` from ${at(effective)}` : ""}`);
  return receipts.length ? table([
    { name: "Command", class: "first", cell: ({ command }) => commandText(command) },
    { name: "Sent", class: "tight", cell: ({ command }) => at(command.time) },
    { name: "By", cell: ({ command }) => command.by },
    { name: "Note", cell: ({ command }) => command.note },
    { name: "Outcome", cell: outcome },
  ], receipts, { id: "receipts" }) : note("None has been sent.");
}
