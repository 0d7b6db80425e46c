// The handover's lists, and the evidence of the episode that the address names, or else of the most urgent.

const SEVERAL = DATA.lines.length > 1;

function drawEpisode(episode) {
  const detail = episode && DATA.details[episode.id];
  [$("episode").hidden, $("no-room").hidden] = [!detail, Boolean(detail || !episode)];
  if (!detail) return null;
  const notes = [episode.cleared === null && "This page has only the readings around the alarm. The console has the rest."];
  return drawEvidence($("episode"), episode, detail, {
    name: SEVERAL && episode.line, now: DATA.now, zoom: place.zoom,
    readings: (line, sensors) => ({ series: sensors.map((sensor) => detail.series[sensor] ?? []), notes }),
  });
}

async function drawHandover(before) {
  const episodes = filtered(DATA.episodes, DATA.lines);
  const open = episodes.filter((e) => e.cleared === null);
  const lists = {
    open: open.filter((e) => e.category !== "trend"),
    trend: open.filter((e) => e.category === "trend").sort((a, b) => (a.limitAt ?? Infinity) - (b.limitAt ?? Infinity) || 0),
    cleared: episodes.filter((e) => e.cleared !== null).sort((a, b) => b.raised - a.raised),
  };
  const chosen = DATA.episodes.find(({ id }) => id === place.episode) ?? Object.values(lists).flat()[0];
  drawFilter(DATA.lines);
  for (const [name, own] of Object.entries(lists)) {
    patch($(`${name}-list`), caseTable(name, own, { chosen: chosen?.id, now: () => DATA.now, several: SEVERAL }) || note(`None${filterText() && ` ${filterText()}`}.`));
  }
  if (DATA.pauses) patch($("pause-list"), pauseTable(filteredScopes(DATA.pauses, DATA.lines), SEVERAL));
  await drawEpisode(chosen);
  keepInView($("cleared-list"));
  if (place.episode && place.episode !== before.episode) $($("episode").hidden ? "no-room" : "episode").scrollIntoView({ block: "nearest" });
}

startPage(drawHandover);
