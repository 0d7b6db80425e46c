// The labelled faults: what became of each, and the readings around it.

function labelTable(labels, chosen) {
  const open = (label) => ({ ...NO_EPISODE, label: label.number });
  return table([
    { name: "Start", class: "first tight", key: (label) => label.start, cell: (label) => link(open(label), {}, clock(label.start)) },
    SEVERAL && { name: "Line", class: "name", key: (label) => label.line, cell: (label) => label.line },
    { name: "Labelled fault", class: "plain", cell: (label) => label.description },
    { name: "True stage", key: (label) => label.stages.join(), cell: (label) => label.stages.join(" or ") },
    { name: "Outcome", key: (label) => label.outcome, cell: (label) => element("span", { class: label.failed && "bad" }, label.outcome) },
    { name: "After", class: "number", key: (label) => label.delay ?? Infinity, cell: (label) => label.delay !== null && span(1000 * label.delay) },
    { name: "Steps flagged", class: "number minor", key: (label) => label.flagged[0] ?? 0, cell: (label) => label.flagged[1] },
    { name: "Named stage", class: "minor", cell: (label) => label.named },
    labels.some((label) => label.resembles) && { name: "Taken for", class: "name", key: (label) => label.resembles ?? "", cell: (label) => label.resembles },
    { name: "Found by", class: "tight", cell: (label) => BY_ID.has(label.episode) && link(opens(label.episode), {}, `episode ${BY_ID.get(label.episode).number}`) },
  ], labels, { id: "labels", sort: "labels", attributes: (label) => ({ "data-id": label.number, class: label === chosen && "selected" }) });
}

const labelShade = (label) => [label.start - DATA.period / 2, label.end + DATA.period / 2, "#b89600", "label"];

async function drawLabel(node, label) {
  node.hidden = !label;
  if (!label) return;
  const context = Math.max(CONTEXT_STEPS * DATA.period, (label.end - label.start) / 10);
  const range = (place.label && parsedRange(place.zoom)) || [label.start - context, label.end + context];
  const here = (change) => ({ ...NO_EPISODE, label: label.number, ...change });
  const series = label.furthest.map((name) => seriesOf(label.line, name));
  const why = label.unwatched ? `The line was not watched for most of this fault (${label.unwatched}).` : label.episode || !series.length ? "" : "No episode was raised for it.";
  patch(node,
    element("h3", { tabindex: -1 }, `${label.description || "The labelled fault"}${SEVERAL ? ` on ${label.line}` : ""} (${label.outcome})`),
    element("p", {}, `${clock(label.start)} to ${clock(label.end)}. ${why} `,
      series.length ? `These sensors were furthest from what was expected${label.stages.length ? ", those of the labelled stage first" : ""}.` : "The archive has no readings for it."),
    element("div", {}, label.furthest.map((name) => sensorFigure(name))),
    element("div", {}, periodStrips(periodsOf(label.line), range)),
    series.length > 0 && element("div", { class: "heading" },
      plotKey("reading", series.some((own) => isMerged(own, range)) && "range", "expected", "band", "label"),
      element("span", { class: "end" }, place.label && place.zoom && link(here({}), { class: "button" }, "Show the whole fault"), " ",
        link({ sensor: label.furthest[0], sensorline: label.line, period: rangeText(range) }, { class: "button" }, "Plot other sensors"))));
  await Promise.all([...node.querySelectorAll(".plot")].map((plot, i) =>
    drawSensor(plot, label.furthest[i], series[i], range, { shaded: [labelShade(label)] }, (zoom) => go(here({ zoom: rangeText(zoom) })))));
}

// Without a choice, the first miss is shown, since nothing else on the page shows its readings.
function drawLabels() {
  if (!$("label")) return null;
  const labels = DATA.labels.filter((label) => (!place.line || label.line === place.line) && (!place.stage || label.stages.includes(place.stage)));
  const chosen = DATA.labels.find(({ number }) => String(number) === place.label) ?? labels.find((label) => !label.episode && label.furthest.length);
  patch($("label-list"), labelTable(labels, chosen));
  return drawLabel($("label"), chosen);
}
