// What the report and the console share. Users' text reaches a page only through `element` or as `textContent`.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const DAY = 864e5;
const $ = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child !== null && child !== false && child !== undefined));
  return node;
}

const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const faultName = (fault) => fault.replace("_", " ");
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const digits = (number, most = 3) => (number ?? NaN).toLocaleString("en", { maximumSignificantDigits: most });
const multiple = (ratio) => (ratio > 1000 ? "over 1,000 ×" : `${digits(ratio, ratio < 1.1 ? 3 : 2)} ×`);
const some = (names, most) => names.slice(0, most).join(", ") + (names.length > most ? ` +${names.length - most}` : "");
const SEVERITIES = ["low", "medium", "high"];
const REASONS = { normal: "back to normal", accepted: "accepted", stopped: "plant stopped", paused: "paused", new_model: "new model" };
const severityBadge = (level) => element("span", { className: `severity ${level}` }, level);
const byName = (a, b) => a.localeCompare(b, "en", { numeric: true });

// Plotly takes numbers on a time axis for local time, and text as it stands. So times go in as text, in UTC.
const stamp = (time) => new Date(time).toISOString().replace("T", " ").slice(0, 23);
const clock = (time) => stamp(time).slice(0, DATA.period % 1000 ? 23 : DATA.period % 60000 ? 19 : 16);

function span(length) {
  const [unit, size] = [["d", DAY], ["h", 36e5], ["min", 6e4]].find(([, size]) => length >= 2 * size) ?? ["s", 1000];
  return `${length / size >= 10 ? Math.round(length / size).toLocaleString("en") : digits(length / size, 2)} ${unit}`;
}

const tableRow = (cells) => element("tr", {}, ...cells.map((content) => element("td", {}, ...[content].flat())));
const chartSignal = (name, statistic, limit) => `${name} at ${digits(statistic)}, limit ${digits(limit)}`;
const shiftText = ({ fault, shift, unit }) => (fault === "stuck" || fault === "silent" ? "" : `${shift > 0 ? "+" : ""}${digits(shift)} ${unit}`);
const causeCells = (variable) => [variable.name, variable.stage, faultName(variable.fault), clock(variable.onset), shiftText(variable)];

// `facts` holds pairs of a name and a value, and false for those that do not apply.
function showFacts(list, facts) {
  list.replaceChildren(...facts.filter(Boolean).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
}
