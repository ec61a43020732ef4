// The slice browser. NiiVue draws; this only chooses what it shows.

function withoutBrowser(figure, why) {
  figure.replaceChildren(element("p", { className: "note", textContent: `${why} The still pictures below show the same.` }));
  document.querySelectorAll("details.still").forEach((part) => { part.open = true; });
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

  let latest = 0;
  async function show(change = {}, place = null) {
    Object.assign(state, change);
    const [turn, { comparison }, images] = [++latest, state, visits.get(state.visit)];
    const name = state.image in images ? state.image : "FA";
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
    const swatch = (className) => element("span", { className });
    const keys = { Regions: [swatch("region"), "Changed region"], "Detection limit": ["Detectable loss: 0 %", swatch("limit"), `${Math.round(comparison?.top)} % or more`] };
    bar.replaceChildren(...keys[state.overlay] ?? []);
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
    viewer.drawScene();
    const address = canvas.toDataURL();
    viewer.resizeListener();
    return address;
  }
  offer(figure, { PNG: largePng });
  await show({}, state.comparison?.places[0]);
  figure.viewer = viewer;
});
