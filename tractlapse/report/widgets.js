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

// A row of buttons below a figure. Each maker gives the address of its file, or a promise of it.
function offer(figure, makers) {
  const buttons = Object.entries(makers).map(([kind, make]) => element("button", {
    type: "button",
    textContent: kind === "TSV" ? "Save data" : `Save ${kind}`,
    async onclick() {
      const name = `${document.querySelector("h1").textContent}_figure-${[...document.querySelectorAll("figure")].indexOf(figure) + 1}`;
      element("a", { href: await make(), download: `${name.replace(/[^\w-]+/g, "-")}.${kind.toLowerCase()}` }).click();
    },
  }));
  figure.append(element("div", { className: "controls saving" }, buttons));
}

function asPng(image, width) {
  const canvas = element("canvas", { width, height: Math.round(width * image.naturalHeight / image.naturalWidth) });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas.toDataURL();
}

for (const figure of document.querySelectorAll("figure.picture, figure[data-widget=flicker]")) {
  const image = () => figure.querySelector("img:not([hidden])");
  const isChart = image().src.startsWith("data:image/svg");
  async function numbers() {
    const bytes = Uint8Array.from(atob(figure.dataset.numbers), (letter) => letter.charCodeAt(0));
    const text = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
    return URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  }
  offer(figure, {
    ...(isChart && { SVG: () => image().src }),
    PNG: () => asPng(image(), isChart ? 3000 : image().naturalWidth),
    ...(figure.dataset.numbers && { TSV: numbers }),
  });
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
    const rate = cell.fdr === null ? "n/a" : cell.fdr < 0.001 ? "near 0" : `about ${cell.fdr.toPrecision(2)}`;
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
