// Making and renewing elements. Users' text reaches a page only through `element` or as `textContent`.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const $ = (id) => document.getElementById(id);
const isShown = (child) => child !== null && child !== false && child !== undefined && child !== "";
const asNodes = (children) => children.flat(Infinity).filter(isShown).map((child) => (child instanceof Node ? child : new Text(child)));

function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value === "" || isShown(value)) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...asNodes(children));
  return node;
}

// Gives `parent` these children by changing only what differs, so that focus, scrolling and a half-made click survive.
// Elements are matched by `data-id`, or else by their order. One with `data-keep` keeps its content.
function patch(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  reconcile(parent, asNodes(children));
  if (!focused || document.activeElement === focused) return;
  if (!focused.isConnected) parent.tabIndex = -1;
  (focused.isConnected ? focused : parent).focus({ preventScroll: true });
}

function keyed(nodes) {
  const counts = {};
  return nodes.map((node) => [node.dataset?.id ?? `${node.nodeName} ${(counts[node.nodeName] = (counts[node.nodeName] ?? 0) + 1)}`, node]);
}

function reconcile(parent, wanted) {
  const old = new Map(keyed([...parent.childNodes]));
  const nodes = keyed(wanted).map(([key, node]) => (old.has(key) ? renewed(old.get(key), node) : node));
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  nodes.forEach((node, i) => parent.childNodes[i] === node || parent.insertBefore(node, parent.childNodes[i] ?? null));
}

function renewed(node, model) {
  if (node instanceof Text) return node.data === model.data ? node : Object.assign(node, { data: model.data });
  if (node.hasAttribute("data-keep")) return node;
  for (const { name } of [...node.attributes]) if (name !== "open" && !model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) if (name !== "open" && node.getAttribute(name) !== value) node.setAttribute(name, value);
  for (const handler of ["onclick", "onchange", "ontoggle"]) node[handler] = model[handler];
  reconcile(node, [...model.childNodes]);
  if (node.nodeName === "SELECT" && node.value !== model.value) node.value = model.value;
  if (node.nodeName === "INPUT" && node !== document.activeElement) node.value = node.defaultValue;
  return node;
}

const note = (...children) => element("p", { class: "note" }, children);
const options = (pairs, chosen) => pairs.map(([value, text]) => element("option", { value, selected: value === chosen }, text));

// `facts` holds pairs of a name and a value, and false for those that do not apply.
const factList = (facts) => element("dl", {}, facts.filter(Boolean).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));

// Each column is {name, cell(row), class, key(row)}, or false. With `sort`, the place in the address that holds the
// order, those with a key can be sorted by. On a phone, each row becomes a card.
function table(columns, rows, { sort, most = Infinity, attributes = () => ({}), ...others } = {}) {
  columns = columns.filter(Boolean);
  const order = (sort && place[sort]) || "";
  const by = columns.find(({ name, key }) => key && name === order.replace(/^-/, ""));
  const compare = (a, b) => (typeof a === "string" ? byName(a, b) : (a > b) - (a < b));
  if (by) rows = rows.toSorted((a, b) => (order[0] === "-" ? -1 : 1) * compare(by.key(a), by.key(b)));
  const header = (column) => element("th", { class: column.class, "aria-sort": column === by && (order[0] === "-" ? "descending" : "ascending") },
    sort && column.key ? link({ [sort]: order === column.name ? `-${column.name}` : column.name }, {}, column.name) : column.name);
  const cell = (column, row) => element("td", { class: column.class, "data-name": column.name }, column.cell(row));
  return element("table", { class: "cards", ...others },
    element("thead", {}, element("tr", {}, columns.map(header))),
    element("tbody", {}, rows.slice(0, most).map((row) => element("tr", attributes(row), columns.map((column) => cell(column, row))))));
}

// Scrolls a list, and not the page, to its chosen row.
function keepInView(box) {
  const row = box.querySelector(".selected");
  if (!row || row === box.shownRow) return;
  const top = (box.shownRow = row).getBoundingClientRect().top - box.getBoundingClientRect().top;
  if (top < 30 || top > box.clientHeight - 30) box.scrollTop += top - box.clientHeight / 2;
}

// For a template's tables. A cell sorts by its `data-key`, if it has one.
for (const sortable of document.querySelectorAll("table.sortable")) {
  const headers = [...sortable.tHead.rows[0].cells];
  headers.forEach((header, column) => {
    header.replaceChildren(element("button", {}, header.textContent));
    header.onclick = () => {
      const direction = header.ariaSort === "ascending" ? -1 : 1;
      for (const other of headers) other.ariaSort = other !== header ? null : direction > 0 ? "ascending" : "descending";
      const compare = (a, b) => (a.dataset.key === undefined ? byName(a.textContent, b.textContent) : a.dataset.key - b.dataset.key || 0);
      sortable.tBodies[0].append(...[...sortable.tBodies[0].rows].sort((a, b) => direction * compare(a.cells[column], b.cells[column])));
    };
  });
}
