// The findings in a wire-frame brain, on a plain canvas so that it works without WebGL and prints.

function unpackSegments({ rows, counts }) {
  const UNITS_PER_MM = 10;
  const numbers = new Int16Array(Uint8Array.from(atob(rows), (letter) => letter.charCodeAt(0)).buffer);
  const at = (row) => [0, 1, 2].map((axis) => numbers[4 * row + axis] / UNITS_PER_MM);
  const segments = [];
  let first = 0;
  for (const count of counts) {
    for (let row = first; row < first + count - 1; row++) {
      const [from, to] = [at(row), at(row + 1)];
      const step = from.map((value, axis) => Math.abs(to[axis] - value));
      const direction = `rgb(${step.map((value) => Math.round(255 * value / (Math.hypot(...step) || 1)))})`;
      segments.push({ from, to, direction, severity: numbers[4 * row + 3] });
    }
    first += count;
  }
  return segments;
}

widgets("viewer", (figure, data) => {
  const [WIDTH, HEIGHT, PIXELS_PER_MM] = [1500, 840, 4.2];
  const QUARTER = Math.PI / 2;
  // Turn about the vertical, then tilt. With both zero the view is from behind: left is on the left.
  const VIEWS = { Left: [QUARTER, 0], Right: [-QUARTER, 0], Front: [Math.PI, 0], Back: [0, 0], Top: [0, QUARTER] };
  const SIDES = { L: [-88, 0, 0], R: [88, 0, 0], A: [0, 104, 0], P: [0, -104, 0], S: [0, 0, 84] };
  const sets = { Decreased: unpackSegments(data.decrease), Increased: unpackSegments(data.increase) };
  const brain = unpackSegments(data.brain);
  const palette = data.palette.map((colour) => `rgb(${colour})`);
  const state = { turn: 0.9, tilt: 0.3, colour: "Severity", sign: sets.Decreased.length ? "Decreased" : "Increased" };
  const canvas = element("canvas", { width: WIDTH, height: HEIGHT, tabIndex: 0, ariaLabel: "Findings in three dimensions" });
  const pen = canvas.getContext("2d");

  // Screen x, screen y, and the distance away from the eye.
  function project([x, y, z]) {
    const across = x * Math.cos(state.turn) - y * Math.sin(state.turn);
    const away = x * Math.sin(state.turn) + y * Math.cos(state.turn);
    const up = z * Math.cos(state.tilt) + away * Math.sin(state.tilt);
    return [WIDTH / 2 + PIXELS_PER_MM * across, HEIGHT / 2 - PIXELS_PER_MM * up, away * Math.cos(state.tilt) - z * Math.sin(state.tilt)];
  }

  function stroke(segments, colour, width) {
    pen.beginPath();
    for (const { from, to } of segments) {
      pen.moveTo(...project(from).slice(0, 2));
      pen.lineTo(...project(to).slice(0, 2));
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
  }

  function legend() {
    Object.assign(pen, { fillStyle: "#fff", font: "20px system-ui, sans-serif", textAlign: "left" });
    if (state.colour === "Direction") return pen.fillText("Red left–right, green front–back, blue up–down", 24, HEIGHT - 24);
    pen.fillText(`${state.sign} by 0 to 100 %`, 24, HEIGHT - 52);
    palette.forEach((colour, index) => Object.assign(pen, { fillStyle: colour }).fillRect(24 + 12 * index, HEIGHT - 40, 12, 16));
  }

  function draw() {
    Object.assign(pen, { fillStyle: "#000" }).fillRect(0, 0, WIDTH, HEIGHT);
    stroke(brain.filter(({ from }) => project(from)[2] > 0), "rgba(170, 185, 205, 0.16)", 1.2);
    const farthestFirst = sets[state.sign].map((one) => [project(one.from)[2], one]).sort((a, b) => b[0] - a[0]);
    for (const [, one] of farthestFirst) {
      const shade = palette[Math.min(palette.length - 1, Math.round(one.severity / 100 * (palette.length - 1)))];
      stroke([one], state.colour === "Direction" ? one.direction : shade, 2);
    }
    stroke(brain.filter(({ from }) => project(from)[2] <= 0), "rgba(170, 185, 205, 0.36)", 1.2);
    Object.assign(pen, { fillStyle: "#fff", font: "26px system-ui, sans-serif", textAlign: "center" });
    for (const [side, place] of Object.entries(SIDES)) {
      const [x, y, away] = project(place);
      if (away < 0.9 * Math.hypot(...place)) pen.fillText(side, x, Math.min(Math.max(y + 9, 26), HEIGHT - 8));
    }
    legend();
  }

  function update(changes) {
    Object.assign(state, changes);
    draw();
  }

  const turnBy = (turn, tilt) => update({ turn: state.turn + turn, tilt: Math.max(-QUARTER, Math.min(QUARTER, state.tilt + tilt)) });
  canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
  canvas.addEventListener("pointermove", (event) => event.buttons && turnBy(event.movementX / 150, event.movementY / 150));
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
    if (step) { event.preventDefault(); turnBy(...step); }
  });
  figure.prepend(element("div", { className: "controls" }, [
    choice(Object.keys(sets), state.sign, (sign) => update({ sign })),
    choice(["Severity", "Direction"], state.colour, (colour) => update({ colour })),
    choice(Object.keys(VIEWS), null, (view) => update({ turn: VIEWS[view][0], tilt: VIEWS[view][1] })),
  ]), canvas);
  draw();
});
