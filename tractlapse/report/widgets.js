"use strict";
// Text only ever enters the page through textContent.

function element(tag, properties = {}, children = []) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function widgets(name, build) {
  for (const figure of document.querySelectorAll(`[data-widget="${name}"]`)) {
    const data = figure.querySelector("script");
    build(figure, data && JSON.parse(data.textContent));
  }
}

// Buttons of which one is pressed.
function choice(labels, pressed, choose, shown = (label) => label) {
  const buttons = labels.map((label) => element("button", { type: "button", value: label, textContent: shown(label) }));
  const mark = (label) => buttons.forEach((one) => one.setAttribute("aria-pressed", one.value === label));
  buttons.forEach((one) => one.addEventListener("click", () => { mark(one.value); choose(one.value); }));
  mark(pressed);
  return element("span", {}, buttons);
}

// Each table's order and filter are kept in the history's entry, so that Back finds them again.
const LONG_TABLE = 25;
document.querySelectorAll("table.sortable").forEach((table, number) => {
  const [headers, rows] = [[...table.tHead.rows[0].cells], [...table.tBodies[0].rows]];
  const state = { column: null, sign: 1, words: "", ...history.state?.[number] };
  const remember = () => history.replaceState({ ...history.state, [number]: state }, "");

  function sort() {
    const { column, sign } = state;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    headers[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const order = (one, other) => {
      const [a, b] = [one.cells[column], other.cells[column]];
      const missing = a.classList.contains("missing") - b.classList.contains("missing");
      if (missing) return missing;
      if (a.dataset.value && b.dataset.value) return sign * (a.dataset.value - b.dataset.value);
      return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
    };
    table.tBodies[0].append(...[...rows].sort(order));
  }

  headers.forEach((header, column) => header.addEventListener("click", () => {
    Object.assign(state, { column, sign: state.column === column ? -state.sign : 1 });
    sort();
    remember();
  }));
  if (headers[state.column]) sort();
  if (rows.length <= LONG_TABLE) return;

  const box = element("input", { type: "search", placeholder: "Filter by words", ariaLabel: "Filter the rows", value: state.words });
  const [count, printed] = [element("small"), element("strong", { className: "printed" })];
  // Words match at their start, so that "change" does not find "no-change".
  const texts = rows.map((row) => [...row.cells].map((cell) => ` ${cell.textContent}`).join("").toLowerCase());

  function filter() {
    const words = state.words.toLowerCase().split(/\s+/).filter(Boolean);
    rows.forEach((row, index) => { row.hidden = !words.every((word) => texts[index].includes(` ${word}`)); });
    count.textContent = `${words.length ? `${rows.filter((row) => !row.hidden).length} of ` : ""}${rows.length} rows`;
    printed.textContent = words.length ? ` Filtered by “${words.join(" ")}”: ${count.textContent}.` : "";
  }

  box.addEventListener("input", () => { state.words = box.value; filter(); remember(); });
  filter();
  table.caption.append(printed);
  table.parentNode.classList.add("long");
  table.parentNode.before(element("div", { className: "controls" }, [box, count]));
});

for (const link of document.querySelectorAll('a[href^="#"]')) {
  link.addEventListener("click", (event) => {
    // A jump within the page makes a new entry in the history, which would start without the tables' state.
    event.preventDefault();
    const [target, state] = [document.getElementById(link.hash.slice(1)), history.state];
    target.open = true;
    location.hash = link.hash;
    history.replaceState(state, "");
    target.scrollIntoView();
  });
}

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details.part:not([open]), .part details:not([open])")];
  folded.forEach((part) => { part.open = true; });
  addEventListener("afterprint", () => folded.forEach((part) => { part.open = false; }), { once: true });
});

widgets("flicker", (figure) => {
  const swap = () => figure.querySelectorAll("img").forEach((image) => { image.hidden = !image.hidden; });
  const play = figure.querySelector('[data-action="play"]');
  let timer = null;
  figure.querySelector('[data-action="swap"]').addEventListener("click", swap);
  play.addEventListener("click", () => {
    timer = timer ? clearInterval(timer) : setInterval(swap, 600);
    play.setAttribute("aria-pressed", Boolean(timer));
  });
});
