// The findings at every pair of thresholds, as three heat maps.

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
    const interval = cell.fdr_high == null ? "" : `, with a 95 % interval of ${Number(cell.fdr_low.toPrecision(2))} to ${Number(cell.fdr_high.toPrecision(2))}`;
    const rate = cell.fdr === null ? "n/a" : (cell.fdr < 0.001 ? "near 0" : `about ${cell.fdr.toPrecision(2)}`) + interval;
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

  // The three maps as they are shown, side by side.
  function asSvg() {
    const [WIDE, HIGH] = [34, 24];
    const across = WIDE * (lengths.length + 2);
    const shape = (tag, attributes, text = "") => {
      const node = Object.assign(document.createElementNS("http://www.w3.org/2000/svg", tag), { textContent: text });
      Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
      return node;
    };
    const drawing = shape("svg", { viewBox: `0 0 ${3 * across} ${HIGH * (percents.length + 2)}`, "font-family": "sans-serif", "font-size": 11, "text-anchor": "middle" });
    [...maps.children].forEach((table, number) => {
      drawing.append(shape("text", { x: across * (number + 0.5), y: 16, "font-size": 14 }, table.caption.textContent));
      [...table.rows].forEach((row, down) => [...row.cells].forEach((box, right) => {
        const [x, y] = [across * number + WIDE * right, HIGH * (down + 1)];
        const stroke = box.classList.contains("chosen") ? "#000" : "none";
        drawing.append(
          shape("rect", { x, y, width: WIDE - 2, height: HIGH - 2, fill: box.style.backgroundColor || "none", stroke }),
          shape("text", { x: x + WIDE / 2 - 1, y: y + 15, fill: box.style.color || "#000" }, box.textContent),
        );
      }));
    });
    return asFile(new XMLSerializer().serializeToString(drawing), "image/svg+xml");
  }

  const columns = Object.keys(cells[0]).filter((name) => !(bound && name.startsWith("sham")));
  offer(figure, { SVG: asSvg, TSV: () => asTable(columns, cells.map((cell) => columns.map((name) => cell[name]))) });
  figure.prepend(element("div", { className: "controls" }, [choice(["Findings", "Volume (mm³)"], "Findings", draw)]), maps, readout);
  draw("Findings");
  readout.textContent = "Point at a cell for its figures.";
});
