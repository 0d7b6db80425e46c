// All that a page shows is named after the # of its address, so that a view can be sent to a colleague and Back works.

let place = {};
let drawPlace = () => {};
let draws = 0;
const hasAddress = location.protocol !== "about:"; // a notebook's frame has none

const parsed = (hash) => Object.fromEntries(new URLSearchParams(hash.slice(1)));
const address = (change) => `#${new URLSearchParams(Object.entries({ ...place, ...change }).filter(([, value]) => isShown(value)))}`.replace(/%3A|%2F/g, decodeURIComponent);
const link = (change, attributes, ...children) => element("a", { href: address(change), ...attributes }, children);

// `data-ready` is there while the page is drawn in full.
async function redraw(before = place) {
  const turn = ++draws;
  if (before !== place) delete document.body.dataset.ready;
  await drawPlace(before);
  if (turn === draws) document.body.dataset.ready = "true";
}

function visit(hash, replace) {
  if (hasAddress) history[replace || hash === address({}) ? "replaceState" : "pushState"](null, "", hash);
  const before = place;
  place = parsed(hash);
  return redraw(before);
}

// Names in the address what is shown already, without a step for Back to take.
function settle(change) {
  if (hasAddress) history.replaceState(null, "", address(change));
  place = parsed(address(change));
}

const go = (change, replace = false) => visit(address(change), replace);

// `draw` is called with the place before, whenever the page is to show another.
function startPage(draw) {
  drawPlace = draw;
  addEventListener("popstate", () => visit(location.hash || "#", true));
  addEventListener("click", (event) => {
    const target = event.target.closest("a[href^='#']") ?? event.target.closest("tr[data-id]")?.querySelector("a");
    if (!target || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    visit(target.getAttribute("href"));
  });
  return visit(location.hash || "#", true);
}

// A range of time is written as ISO 8601 has it: two instants with a slash between them.
const rangeText = (range) => range && range.map((time) => new Date(time).toISOString().replace(".000", "")).join("/");

function parsedRange(text = "") {
  const range = text.split("/").map(Date.parse);
  return range.length === 2 && range[0] < range[1] ? range : null;
}
