// Follows the job's state, and draws the view that the address names.

const REFRESH_MS = 2000;
const TITLE = document.title;
const LOST = "The console's server does not answer, so this page is out of date. It keeps trying.";
let live = { lines: [], open: [], pauses: [], unwatched: [], receipts: [], stages: [], times: {} }; // as `view.overview` has it
let fetches = 0;

const isFleet = () => live.lines.length > 1;
const viewName = () => (Object.hasOwn(VIEWS, place.view ?? "") ? place.view : "now");

// Returns whether there is anything new.
async function fetchState() {
  const [turn, line] = [++fetches, place.line];
  const state = await get("state", { line, seen: live.line === line && live.version });
  if (turn !== fetches || !state.lines) return false;
  live = { ...state, line };
  return true;
}

function drawHeader() {
  document.title = `${!live.current ? "(?) " : live.alarms ? `(${live.alarms}) ` : ""}${TITLE}`;
  $("headline").textContent = live.headline;
  $("plant-time").textContent = live.now ? `as of ${clock(live.now)} ${zoneName(live.now)}` : "no job has been heard";
  $("model").textContent = live.model ? `Model ${live.model} · ` : "";
  patch($("warnings"), live.warnings.map((warning) => element("p", { class: "warning" }, warning)));
  patch($("views"), Object.entries(VIEWS).map(([name, { title }]) =>
    link({ view: name !== "now" && name, ...NO_EPISODE, sort: null, until: null }, { "aria-current": name === viewName() && "page" }, title())));
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = !part.dataset.view.split(" ").includes(viewName());
  drawFilter(live.lines);
  if (DATA.controls) drawOutcomes();
}

// A page that has lost its server must not go on looking as if all were well.
function drawLost(failure) {
  if (!(failure instanceof RequestFailure)) throw failure;
  live = { ...live, version: null, current: false, headline: "The plant's state is not known", warnings: [failure.isRefusal ? `${failure.message}.` : LOST] };
  drawHeader();
  drawWhere();
}

async function drawConsole(before) {
  takeToken();
  try {
    if (before !== place && (!live.version || live.line !== place.line)) {
      $("episode").hidden = true;
      await fetchState();
    }
    if (!live.version) return;
    drawHeader();
    const isNew = (key) => place[key] && before[key] !== place[key];
    const target = ["episode", "sensor"].find(isNew);
    await VIEWS[viewName()].draw();
    for (const box of document.querySelectorAll(".scroll")) keepInView(box);
    if (target) $(target).scrollIntoView({ block: "nearest" });
  } catch (failure) {
    drawLost(failure);
  }
}

async function follow() {
  try {
    if (await fetchState().catch(drawLost)) await redraw();
  } finally {
    setTimeout(follow, REFRESH_MS);
  }
}

startPage(drawConsole).finally(() => setTimeout(follow, REFRESH_MS));
