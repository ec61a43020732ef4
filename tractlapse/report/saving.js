// What a reader can save of a figure: its drawing, and its numbers.

const SAVED_WIDTH = 3000;
// Each kind of file: the word on its button, and the end of its name.
const SAVED_KINDS = { SVG: ["SVG", ".svg"], PNG: ["PNG", ".png"], TSV: ["data", ".tsv"], image: ["data", ".nii"], overlay: ["overlay", ".nii"] };

// A row of buttons below a figure. Each maker gives the address of its file, or a promise of it.
// `view` gives words for the file's name, where a figure can show several things.
function offer(figure, makers, view = () => "") {
  const buttons = Object.entries(makers).map(([kind, make]) => element("button", {
    type: "button",
    textContent: `Save ${SAVED_KINDS[kind][0]}`,
    async onclick() {
      const name = `${document.querySelector("h1").textContent}_figure-${[...document.querySelectorAll("figure")].indexOf(figure) + 1}${view(kind)}`;
      element("a", { href: await make(), download: `${name.replace(/[^\w-]+/g, "-")}${SAVED_KINDS[kind][1]}` }).click();
    },
  }));
  figure.querySelector("figcaption").after(element("div", { className: "controls saving" }, buttons));
  return Object.fromEntries(Object.keys(makers).map((kind, index) => [kind, buttons[index]]));
}

function asFile(text, type = "text/tab-separated-values") {
  return URL.createObjectURL(new Blob([text], { type }));
}

// Text stays on one line, and is never a formula to a spreadsheet.
function asTable(heading, rows) {
  const cell = (value) => typeof value === "string" ? value.replace(/\s+/g, " ").replaceAll('"', "'").replace(/^(?=[=+@-])/, "'") : value ?? "n/a";
  return asFile([heading, ...rows].map((row) => `${row.map(cell).join("\t")}\n`).join(""));
}

function asPng(image, width) {
  const canvas = element("canvas", { width, height: Math.round(width * image.naturalHeight / image.naturalWidth) });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas.toDataURL();
}

function inflated(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
}

// A row for each pixel that has a value, at its centre. Panels count along the rows of the picture.
async function slicesAsTable(planes) {
  const [NOT_SHOWN, rows] = [-32768, []];
  for (const { panel, columns, extent: [left, right, bottom, top], exponent, steps } of planes) {
    const values = new Int16Array(await inflated(steps).arrayBuffer());
    const centre = (from, to, index, count) => Number((from + (to - from) * (index + 0.5) / count).toFixed(2));
    values.forEach((value, index) => {
      const place = [centre(left, right, index % columns, columns), centre(bottom, top, Math.floor(index / columns), values.length / columns)];
      if (value !== NOT_SHOWN) rows.push([panel, ...place, Number(`${value}e${exponent}`)]);
    });
  }
  return asTable(["panel", "across_mm", "up_mm", "value"], rows);
}

for (const figure of document.querySelectorAll("figure.picture, figure[data-widget=flicker]")) {
  const image = () => figure.querySelector("img:not([hidden])");
  const [isChart, planes] = [image().src.startsWith("data:image/svg"), figure.querySelector("script")];
  const flickers = figure.dataset.widget === "flicker";
  const shownPlanes = () => flickers ? JSON.parse(planes.textContent)[[...figure.querySelectorAll("img")].indexOf(image())] : JSON.parse(planes.textContent);
  offer(figure, {
    ...(isChart && { SVG: () => image().src }),
    PNG: () => asPng(image(), isChart ? SAVED_WIDTH : image().naturalWidth),
    ...(figure.dataset.numbers && { TSV: async () => asFile(await inflated(figure.dataset.numbers).text()) }),
    ...(planes && { TSV: () => slicesAsTable(shownPlanes()) }),
  }, () => flickers ? `_${image().alt}` : "");
}
