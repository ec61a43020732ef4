// The slice browser. NiiVue draws; this only chooses what it shows.

function withoutBrowser(figure, why) {
  figure.replaceChildren(element("p", { className: "note", textContent: `${why} The still pictures below show the same.` }));
  document.querySelectorAll("details.still").forEach((part) => { part.open = true; });
}

// One of the page's images as a NIfTI file, whose header turns its whole numbers back into the measure.
async function asNifti(base64, perLevel, meaning) {
  const [SLOPE_AT, INTERCEPT_AT, DESCRIPTION_AT, DESCRIPTION_BYTES] = [112, 116, 148, 79];
  const bytes = await inflated(base64).arrayBuffer();
  const header = new DataView(bytes);
  header.setFloat32(SLOPE_AT, perLevel, true);
  header.setFloat32(INTERCEPT_AT, 0, true);
  new TextEncoder().encodeInto(meaning, new Uint8Array(bytes, DESCRIPTION_AT, DESCRIPTION_BYTES));
  return asFile(bytes, "application/octet-stream");
}

// The slices above a line that says what they show, since the page's own labels lie outside the canvas.
function labelled(slices, title, key) {
  const [STRIP, GAP] = [110, 30];
  const sheet = element("canvas", { width: slices.width, height: slices.height + STRIP });
  const pen = Object.assign(sheet.getContext("2d"), { font: "48px system-ui, sans-serif", textBaseline: "middle" });
  pen.fillRect(0, 0, sheet.width, sheet.height);
  pen.drawImage(slices, 0, 0);
  const middle = slices.height + STRIP / 2;
  let left = GAP;
  for (const part of [title, ...key]) {
    const isText = typeof part === "string";
    const width = isText ? pen.measureText(part).width : part.width;
    if (isText) {
      Object.assign(pen, { fillStyle: "#fff" }).fillText(part, left, middle);
    } else {
      pen.fillStyle = pen.createLinearGradient(left, 0, left + width, 0);
      part.colours.forEach((colour, index) => pen.fillStyle.addColorStop(index / (part.colours.length - 1), colour));
      pen.fillRect(left, middle - 21, width, 42);
    }
    left += width + GAP;
  }
  return sheet.toDataURL();
}

widgets("slices", async (figure, data) => {
  if (!document.createElement("canvas").getContext("webgl2")) return withoutBrowser(figure, "The slice browser needs WebGL 2.");
  if (typeof niivue === "undefined") return withoutBrowser(figure, "The installed nilearn does not hold the slice viewer.");
  const visits = new Map(data.visits);
  const comparisons = [];
  widgets("overlays", (holder, overlay) => comparisons.push({ ...overlay, table: [...holder.closest(".part").querySelectorAll("table")].find((one) => one.tHead.rows[0].cells[0].textContent === "Region") }));
  const later = [...visits.keys()].filter((label) => label !== data.baseline).pop() ?? data.baseline;
  const state = { comparison: comparisons[0], image: "FA", overlay: comparisons[0]?.places.length ? "Regions" : "No overlay" };
  const pair = () => state.comparison?.visits ?? [data.baseline, later];
  state.visit = pair()[1];

  const canvas = element("canvas", { ariaLabel: "Slices in three planes" });
  const [controls, status] = [element("div", { className: "controls" }), element("p", { className: "readout", ariaLive: "polite" })];
  const [badge, bar] = [element("span", { className: "badge" }), element("div", { className: "bar" })];
  const frame = element("div", { className: "slices" }, [canvas, badge]);
  figure.prepend(controls, frame, bar, status);
  // NiiVue swallows every key that reaches its canvas.
  frame.addEventListener("keydown", (event) => event.key === "Tab" && event.stopPropagation(), true);
  const named = (visit) => visit === data.baseline && visit !== "baseline" ? `${visit} (baseline)` : visit;
  const viewer = new niivue.Niivue({
    backColor: [0, 0, 0, 1], crosshairColor: [0.94, 0.89, 0.26, 0.7], crosshairGap: 16, crosshairWidth: 0.3,
    fontColor: [1, 1, 1, 1], showAllOrientationMarkers: true, multiplanarPadPixels: 12,
    isRadiologicalConvention: false, dragAndDropEnabled: false, loadingText: "", logLevel: "silent",
    multiplanarShowRender: niivue.SHOW_RENDER.NEVER, viewModeHotKey: "", clipPlaneHotKey: "", isSliceMM: true,
  });
  await viewer.attachToCanvas(canvas);
  viewer.addColormap("region", { R: [0, 230, 230], G: [0, 80, 80], B: [0, 0, 0], A: [0, 255, 255], I: [0, 1, 255] });
  viewer.addColormap("limit", { R: [0, 222, 107, 8], G: [0, 235, 174, 48], B: [0, 247, 214, 107], A: [0, 255, 255, 255], I: [0, 1, 128, 255] });

  const opened = new Map();
  function volume(base64, style) {
    if (!opened.has(base64)) opened.set(base64, niivue.NVImage.loadFromBase64({ base64, name: "image.nii.gz" }));
    return opened.get(base64).then((image) => Object.assign(image, style));
  }

  const imageName = () => state.image in visits.get(state.visit) ? state.image : "FA";
  // The overlay's words and swatches. A swatch's width is in the pixels of a saved picture.
  const key = () => ({
    Regions: [{ name: "region", width: 42, colours: ["#e65000", "#e65000"] }, "Changed region"],
    "Detection limit": ["Detectable loss: 0 %", { name: "limit", width: 420, colours: ["#deebf7", "#6baed6", "#08306b"] }, `${Math.round(state.comparison?.top)} % or more`],
  })[state.overlay] ?? [];

  let latest = 0;
  async function show(change = {}, place = null) {
    Object.assign(state, change);
    const [turn, { comparison }, images] = [++latest, state, visits.get(state.visit)];
    const name = imageName();
    const layers = [volume(images[name], { colormap: "gray", cal_min: 0, cal_max: data.white })];
    const limited = state.overlay === "Detection limit";
    if (state.overlay === "Regions") layers.push(volume(comparison.regions, { colormap: "region", cal_min: 0, cal_max: 1, opacity: 0.3 }));
    if (limited) layers.push(volume(comparison.limit, { colormap: "limit", cal_min: 0, cal_max: comparison.top, opacity: 0.7 }));
    const loaded = await Promise.all(layers);
    if (turn !== latest) return;
    [viewer.volumes, viewer.back, viewer.overlays] = [loaded, loaded[0], loaded.slice(1)];
    viewer.updateGLVolume();
    if (place) viewer.scene.crosshairPos = viewer.mm2frac(place);
    viewer.drawScene();
    const missing = name === state.image ? "" : ` (it has no ${state.image})`;
    status.textContent = `Showing ${named(state.visit)}: ${name}${missing}.`;
    badge.textContent = named(state.visit);
    const swatch = ({ name: className, colours }) => element("span", { className, style: `background: linear-gradient(to right, ${colours})` });
    bar.replaceChildren(...key().map((part) => typeof part === "string" ? part : swatch(part)));
    savers.overlay.hidden = state.overlay === "No overlay";
    controls.querySelectorAll("span button").forEach((one) => one.setAttribute("aria-pressed", one.value === state[one.parentNode.sets]));
    picker.selectedIndex = comparisons.indexOf(comparison);
  }

  const flick = () => show({ visit: pair()[Number(state.visit === pair()[0])] });
  const jump = (comparison, index) => show({ comparison, visit: comparison.visits[1], overlay: "Regions" }, comparison.places[index]);
  const buttons = (sets, labels) => Object.assign(choice(labels, state[sets], (label) => show({ [sets]: label }), named), { sets });
  const picker = element("select", { ariaLabel: "Comparison", hidden: comparisons.length < 2 }, comparisons.map((one) => element("option", { textContent: one.name })));
  picker.addEventListener("change", () => jump(comparisons[picker.selectedIndex], 0));
  controls.append(
    element("button", { type: "button", textContent: "Flick (F)", onclick: flick }),
    buttons("visit", [...visits.keys()]),
    buttons("image", ["FA", "Diffusivity", "b = 0", "T1w"].filter((name) => data.visits.some(([, images]) => name in images))),
    ...(comparisons.length ? [buttons("overlay", ["No overlay", "Regions", "Detection limit"])] : []),
    picker,
  );
  document.addEventListener("keydown", (event) => {
    if (event.key.toLowerCase() === "f" && !event.ctrlKey && !event.metaKey && !event.target.matches("input, select")) flick();
  });
  for (const comparison of comparisons.filter((one) => one.places.length)) {
    for (const row of comparison.table.tBodies[0].rows) {
      const go = () => { figure.scrollIntoView({ block: "center" }); jump(comparison, row.cells[0].dataset.value - 1); };
      Object.assign(row, { className: "jump", tabIndex: 0, title: "Show this region", onclick: go, onkeydown: (event) => event.key === "Enter" && go() });
    }
  }
  function largePng() {
    Object.assign(canvas, { height: Math.round(SAVED_WIDTH * canvas.height / canvas.width), width: SAVED_WIDTH });
    viewer.gl.viewport(0, 0, canvas.width, canvas.height);
    const onScreen = viewer.fontPx;
    viewer.fontPx = 48; // or L and R keep the screen's size, and cannot be read
    viewer.drawScene();
    viewer.fontPx = onScreen;
    const address = labelled(canvas, `${named(state.visit)}: ${imageName()}.`, key());
    viewer.resizeListener();
    return address;
  }
  function savedImage() {
    const [whitest, meaning] = data.scales?.[imageName()] ?? [data.white, "grey levels"];
    return asNifti(visits.get(state.visit)[imageName()], whitest / data.white, `${meaning}; subject space, ${data.white + 1} levels`);
  }
  const savedOverlay = () => state.overlay === "Regions"
    ? asNifti(state.comparison.regions, 1, "changed regions; subject space")
    : asNifti(state.comparison.limit, 1, "detectable loss in whole percent; subject space");
  const view = (kind) => kind === "overlay" ? `_${state.comparison.visits[1]}_${state.overlay}` : `_${state.visit}_${imageName()}`;
  const savers = offer(figure, { PNG: largePng, image: savedImage, overlay: savedOverlay }, view);
  await show({}, state.comparison?.places[0]);
  figure.viewer = viewer;
});
