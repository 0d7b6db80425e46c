// Times, amounts and the records' terms, as people read them.

const DAY = 864e5;
const SENSORS = new Map(DATA.sensors.map(([name, stage, unit, description, kind, limits]) => [name, { name, stage, unit, description, kind, limits }]));
const SEVERITIES = ["low", "medium", "high"];
const CATEGORIES = ["process", "trend", "data"];
const REASONS = { normal: "back to normal", accepted: "accepted", stopped: "plant stopped", paused: "paused", new_model: "new model" };

const byName = new Intl.Collator("en", { numeric: true }).compare;
const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const sentence = (text, startsWithName) => (startsWithName ? text : text[0].toUpperCase() + text.slice(1));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const some = (names, most) => names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
const digits = (number, most = 3) => number.toLocaleString("en", { maximumSignificantDigits: most });
const multiple = (ratio) => (ratio > 1000 ? "over 1,000 ×" : `${digits(ratio, ratio < 1.1 ? 3 : 2)} ×`);
const reasonName = (reason) => REASONS[reason] ?? reason?.replaceAll("_", " ") ?? "";
const likeness = (name) => name && [" ", element("span", { class: "likeness" }, `looks like ${name}`)];
const severityBadge = (level) => element("span", { class: `severity ${level}` }, level);

// Times are shown in the plant's zone, whatever the browser's.
const ZONE = new Intl.DateTimeFormat("en", { timeZone: DATA.zone, timeZoneName: "longOffset" });
const offsets = new Map(); // by the quarter of an hour, since asking is slow

function zoneOffset(time) {
  const quarter = DATA.zone === "UTC" ? 0 : Math.floor(time / 9e5);
  if (!offsets.has(quarter)) {
    const [, sign, hours = 0, minutes = 0] = ZONE.format(quarter * 9e5).match(/GMT(?:(.)(\d\d):(\d\d))?/);
    offsets.set(quarter, (sign === "+" ? 6e4 : -6e4) * (60 * hours + Number(minutes)));
  }
  return offsets.get(quarter);
}

const zoneName = (time) => ZONE.format(time).replace(/.*GMT/, "UTC").replace("+00:00", "");
const fromWallTime = (wall) => wall - zoneOffset(wall - zoneOffset(wall));
const utcStamp = (time) => new Date(time).toISOString().replace("T", " ").slice(0, 23);
const stamp = (time) => utcStamp(time + zoneOffset(time));
const clock = (time) => stamp(time).slice(0, DATA.period % 1000 ? 23 : DATA.period % 60000 ? 19 : 16);
const day = (time) => stamp(time).slice(0, 10);

function span(length) {
  const [unit, size] = [["d", DAY], ["h", 36e5], ["min", 6e4]].find(([, size]) => length >= 2 * size) ?? ["s", 1000];
  return `${length / size >= 10 ? Math.round(length / size).toLocaleString("en") : digits(length / size, 2)} ${unit}`;
}

// Of a counter, what is watched and shown is its rise in a step.
const isCounter = (name) => SENSORS.get(name)?.kind === "counter";
const sensorName = (name) => (isCounter(name) ? `${name} rate` : name);
const unitOf = (name, unit = SENSORS.get(name)?.unit ?? "") => (isCounter(name) ? `${SENSORS.get(name).unit} per ${span(DATA.period)}`.trim() : unit);
const signed = (number, name, unit) => `${number > 0 ? "+" : ""}${digits(number)} ${unitOf(name, unit)}`.trim();
const withinTurn = (angle) => ((angle % 360) + 360) % 360;

// A level, with enough digits to show a change of `shift` in it.
function level(number, name, shift) {
  const maximumFractionDigits = Math.min(20, Math.max(0, 2 - Math.floor(Math.log10(Math.abs(shift || number || 1)))));
  return `${(SENSORS.get(name)?.kind === "angle" ? withinTurn(number) : number).toLocaleString("en", { maximumFractionDigits })} ${unitOf(name)}`.trim();
}

// `about` is an episode or a record, and `sensor` the first that it names.
function faultName({ category, fault }, sensor) {
  if (category === "trend") return "trend";
  if (category === "process" && sensor && sensor === DATA.modeTag) return "unknown mode";
  return category === "process" && SENSORS.get(sensor)?.kind === "state" ? "unusual state" : fault.replaceAll("_", " ");
}

const episodeFault = (episode) => faultName(episode, episode.sensors[0]);
const episodeCause = (episode) => `${episode.sensors.slice(0, 1).map(sensorName)} ${episodeFault(episode)}`.trim();

// `now` is the time from which it is looked at. One that `isPast` no longer holds.
function forecastText({ limit, time, earliest, latest }, name, now, isPast) {
  const [at, reach] = [Date.parse(time), `${digits(limit, 6)} ${unitOf(name)}`.trim()];
  if (at <= now) return `due at ${reach} since ${clock(at)}`;
  const date = (instant) => stamp(Date.parse(instant)).slice(0, at - now > 3 * DAY ? 10 : 16);
  if (isPast) return `was then expected to reach ${reach} about ${date(time)}`;
  return `reaches ${reach} in ${span(at - now)}, about ${date(time)} (${latest ? `${date(earliest)} to ${date(latest)}` : `${date(earliest)} at the earliest, and perhaps never`})`;
}
