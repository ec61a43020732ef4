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
function choice(labels, pressed, choose) {
  const buttons = labels.map((label) => element("button", { type: "button", textContent: label }));
  const mark = (label) => buttons.forEach((one) => one.setAttribute("aria-pressed", one.textContent === label));
  buttons.forEach((one) => one.addEventListener("click", () => { mark(one.textContent); choose(one.textContent); }));
  mark(pressed);
  return element("span", {}, buttons);
}

for (const table of document.querySelectorAll("table.sortable")) {
  const headers = [...table.tHead.rows[0].cells];
  headers.forEach((header, column) => header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const order = (one, other) => {
      const [a, b] = [one.cells[column], other.cells[column]];
      const missing = a.classList.contains("missing") - b.classList.contains("missing");
      if (missing) return missing;
      if (a.dataset.value && b.dataset.value) return sign * (a.dataset.value - b.dataset.value);
      return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
    };
    table.tBodies[0].append(...[...table.tBodies[0].rows].sort(order));
  }));
}

const LONG_TABLE = 25;
for (const table of document.querySelectorAll("table.sortable")) {
  const rows = [...table.tBodies[0].rows];
  if (rows.length <= LONG_TABLE) continue;
  const box = element("input", { type: "search", placeholder: "Filter by words", ariaLabel: "Filter the rows" });
  const count = element("small", { textContent: `${rows.length} rows` });
  // Words match at their start, so that "change" does not find "no-change".
  const texts = rows.map((row) => [...row.cells].map((cell) => ` ${cell.textContent}`).join("").toLowerCase());
  box.addEventListener("input", () => {
    const words = box.value.toLowerCase().split(/\s+/).filter(Boolean);
    rows.forEach((row, index) => { row.hidden = !words.every((word) => texts[index].includes(` ${word}`)); });
    count.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  });
  table.parentNode.classList.add("long");
  table.parentNode.before(element("div", { className: "controls" }, [box, count]));
}

for (const link of document.querySelectorAll('a[href^="#"]')) {
  link.addEventListener("click", () => { document.getElementById(link.hash.slice(1)).open = true; });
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

widgets("sweep", (figure, { cells, chosen, bound }) => {
  const FEW = 100; // a rate from fewer findings is shown in grey
  const percents = [...new Set(cells.map((cell) => cell.change_threshold))];
  const lengths = [...new Set(cells.map((cell) => cell.length_threshold))];
  const maps = element("div", { className: "maps" });
  const readout = element("p", { className: "readout", ariaLive: "polite" });
  const brief = (n) => n >= 1e6 ? `${(n / 1e6).toFixed(1)}M` : n >= 1e3 ? `${Math.round(n / 1e3)}k` : `${Math.round(n)}`;
  const full = (n) => Math.round(n).toLocaleString("en");

  function point(cell) {
    maps.querySelectorAll("td").forEach((box) => box.classList.toggle("pointed", box.cell === cell));
    const rate = cell.fdr === null ? "n/a" : cell.fdr < 0.001 ? "< 0.001" : `${bound ? "≤ " : ""}${cell.fdr.toPrecision(2)}`;
    readout.textContent = `At ${cell.change_threshold} % and ${cell.length_threshold} mm: ` +
      `${full(cell.decrease)} decreased (${full(cell.decrease_volume_mm3)} mm³), ` +
      `${full(cell.increase)} increased (${full(cell.increase_volume_mm3)} mm³)` +
      `${bound ? "" : `, ${full(cell.sham)} in the sham scan`}; false discovery rate ${rate}.`;
  }

  // `look` gives a cell's text and its depth of colour from 0 to 1, or null for none.
  function heatMap(title, hue, look) {
    const head = element("tr", {}, ["%╲mm", ...lengths].map((text) => element("th", { textContent: text })));
    const rows = percents.map((percent) => element("tr", {}, [
      element("th", { textContent: percent }),
      ...cells.filter((cell) => cell.change_threshold === percent).map((cell) => {
        const [text, depth] = look(cell);
        const box = element("td", { textContent: text, cell, tabIndex: title === "Decreased" ? 0 : -1 });
        box.style.background = depth === null ? "#f1f2f4" : `hsl(${hue} 80% ${96 - 66 * depth}%)`;
        box.style.color = depth === null ? "#7a828e" : depth > 0.6 ? "#fff" : "#000";
        box.classList.toggle("chosen", percent === chosen[0] && cell.length_threshold === chosen[1]);
        for (const event of ["pointerenter", "click", "focus"]) box.addEventListener(event, () => point(cell));
        return box;
      }),
    ]));
    return element("table", { className: "heat" }, [element("caption", { textContent: title }), head, ...rows]);
  }

  function draw(measure) {
    const ending = measure === "Findings" ? "" : "_volume_mm3";
    const most = Math.max(1, ...cells.flatMap((cell) => [cell[`decrease${ending}`], cell[`increase${ending}`]]));
    const amount = (name) => (cell) => {
      const value = cell[name + ending];
      return [brief(value), value ? Math.log1p(value) / Math.log1p(most) : null];
    };
    const rate = (cell) => cell.fdr === null ? ["", null] : [cell.fdr.toFixed(2), cell.decrease < FEW ? null : 1 - Math.sqrt(cell.fdr)];
    maps.replaceChildren(
      heatMap("Decreased", 22, amount("decrease")),
      heatMap("Increased", 205, amount("increase")),
      heatMap(`False discovery rate${bound ? ", from the increases" : ""}`, 275, rate),
    );
  }

  figure.prepend(element("div", { className: "controls" }, [choice(["Findings", "Volume (mm³)"], "Findings", draw)]), maps, readout);
  draw("Findings");
  readout.textContent = "Rows are the change threshold and columns the length threshold. Point at a cell for its figures.";
});
