// Lines in a wire-frame brain, on a plain canvas so that it works without WebGL and prints.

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
      segments.push({ from, to, direction, value: numbers[4 * row + 3], first });
    }
    first += count;
  }
  return segments;
}

// Adds the canvas and its buttons to the figure, and returns the function that draws it again.
// `look()` gives the segments to show, their width, functions for their colour and its meaning, and one that draws their legend.
function brainView(figure, outline, [WIDTH, HEIGHT], controls, look, turn = 0.9) {
  const [QUARTER, PIXELS_PER_MM, MIDDLE] = [Math.PI / 2, 4.2, 410];
  // Turn about the vertical, then tilt. With both zero the view is from behind: left is on the left.
  const VIEWS = { Left: [QUARTER, 0], Right: [-QUARTER, 0], Front: [Math.PI, 0], Back: [0, 0], Top: [0, QUARTER] };
  const SIDES = { L: [-88, 0, 0], R: [88, 0, 0], A: [0, 104, 0], P: [0, -104, 0], S: [0, 0, 84] };
  const [brain, eye] = [unpackSegments(outline), { turn, tilt: 0.3 }];
  const canvas = element("canvas", { width: WIDTH, height: HEIGHT, tabIndex: 0, ariaLabel: "Pathways in three dimensions" });

  // Screen x, screen y, and the distance away from the eye.
  function project([x, y, z]) {
    const across = x * Math.cos(eye.turn) - y * Math.sin(eye.turn);
    const away = x * Math.sin(eye.turn) + y * Math.cos(eye.turn);
    const up = z * Math.cos(eye.tilt) + away * Math.sin(eye.tilt);
    return [WIDTH / 2 + PIXELS_PER_MM * across, MIDDLE - PIXELS_PER_MM * up, away * Math.cos(eye.tilt) - z * Math.sin(eye.tilt)];
  }

  function draw(target = canvas) {
    const [pen, shown] = [target.getContext("2d"), look()];
    function stroke(segments, colour, width) {
      pen.beginPath();
      for (const { from, to } of segments) {
        pen.moveTo(...project(from).slice(0, 2));
        pen.lineTo(...project(to).slice(0, 2));
      }
      Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: width > 2 ? "round" : "butt" }).stroke();
    }
    pen.setTransform(target.width / WIDTH, 0, 0, target.width / WIDTH, 0, 0);
    Object.assign(pen, { fillStyle: "#000" }).fillRect(0, 0, WIDTH, HEIGHT);
    stroke(brain.filter(({ from }) => project(from)[2] > 0), "rgba(170, 185, 205, 0.18)", 1.6);
    const farthestFirst = shown.segments.map((one) => [project(one.from)[2], one]).sort((a, b) => b[0] - a[0]);
    for (const [, one] of farthestFirst) stroke([one], shown.colour(one), shown.width);
    stroke(brain.filter(({ from }) => project(from)[2] <= 0), "rgba(170, 185, 205, 0.42)", 1.6);
    Object.assign(pen, { fillStyle: "#fff", font: "30px system-ui, sans-serif", textAlign: "center" });
    for (const [side, place] of Object.entries(SIDES)) {
      const [x, y, away] = project(place);
      if (away < 0.9 * Math.hypot(...place)) pen.fillText(side, x, Math.min(Math.max(y + 9, 28), HEIGHT - 8));
    }
    shown.legend(Object.assign(pen, { textAlign: "left" }));
    return target;
  }

  function lookFrom(turn, tilt) {
    Object.assign(eye, { turn, tilt: Math.max(-QUARTER, Math.min(QUARTER, tilt)) });
    draw();
  }

  const turnBy = (turn, tilt) => lookFrom(eye.turn + turn, eye.tilt + tilt);
  canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
  canvas.addEventListener("pointermove", (event) => event.buttons && turnBy(event.movementX / 150, event.movementY / 150));
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
    if (step) { event.preventDefault(); turnBy(...step); }
  });
  const views = choice(Object.keys(VIEWS), null, (view) => lookFrom(...VIEWS[view]));
  figure.prepend(element("div", { className: "controls" }, [...controls, views]), canvas);
  // Points are about the brain's centre, in a brain of an adult's size.
  function points() {
    const { segments, meaning } = look();
    const lines = new Map([...new Set(segments.map((one) => one.first))].map((first, index) => [first, index + 1]));
    const rows = segments.flatMap((one, index) => {
      const ends = segments[index + 1]?.first === one.first ? [one.from] : [one.from, one.to];
      return ends.map((point) => [lines.get(one.first), ...point, meaning(one)]);
    });
    return asTable(["line", "right_mm", "front_mm", "up_mm", "value"], rows);
  }
  offer(figure, {
    PNG: () => draw(element("canvas", { width: SAVED_WIDTH, height: Math.floor(SAVED_WIDTH * HEIGHT / WIDTH) })).toDataURL(),
    TSV: points,
  });
  draw();
  return () => draw();
}

// The findings at the fixed thresholds.
widgets("viewer", (figure, data) => {
  const HEIGHT = 840;
  const sets = { Decreased: unpackSegments(data.decrease), Increased: unpackSegments(data.increase) };
  const palette = data.palette.map((colour) => `rgb(${colour})`);
  const state = { colour: "Severity", sign: sets.Decreased.length ? "Decreased" : "Increased" };
  const shade = (one) => palette[Math.min(palette.length - 1, Math.round(one.value / 100 * (palette.length - 1)))];

  function legend(pen) {
    pen.font = "20px system-ui, sans-serif";
    if (state.colour === "Direction") return pen.fillText("Red left–right, green front–back, blue up–down", 24, HEIGHT - 24);
    pen.fillText(`${state.sign} by 0 to 100 %`, 24, HEIGHT - 52);
    palette.forEach((colour, index) => Object.assign(pen, { fillStyle: colour }).fillRect(24 + 12 * index, HEIGHT - 40, 12, 16));
  }

  const setting = (name, labels) => choice(labels, state[name], (label) => { state[name] = label; draw(); });
  const controls = [setting("sign", Object.keys(sets)), setting("colour", ["Severity", "Direction"])];
  const look = () => ({ segments: sets[state.sign], width: 2, colour: state.colour === "Direction" ? (one) => one.direction : shade, meaning: (one) => one.value, legend });
  const draw = brainView(figure, data.brain, [1500, HEIGHT], controls, look);
});

// Lines whose colours each have a meaning: the changed regions, or a profile's significant nodes.
widgets("scene", (figure, data) => {
  const [WIDTH, LINE] = [980, 36];
  const HEIGHT = 784 + LINE * data.layers[0].key.length; // the legend lies below the brain
  const layers = data.layers.map((layer) => ({ ...layer, segments: unpackSegments(layer) }));
  const picker = element("select", { ariaLabel: "Effect", hidden: layers.length < 2 }, layers.map((one) => element("option", { textContent: one.name })));

  function look() {
    const { segments, width, key, name } = layers[picker.selectedIndex];
    function legend(pen) {
      pen.font = "28px system-ui, sans-serif";
      if (name !== "Regions") pen.fillText(name, 16, 36, WIDTH - 32);
      key.forEach(([meaning, colour], index) => {
        const y = HEIGHT - 18 - LINE * (key.length - 1 - index);
        Object.assign(pen, { fillStyle: colour }).fillRect(16, y - 20, 20, 20);
        Object.assign(pen, { fillStyle: "#fff" }).fillText(meaning, 46, y, WIDTH - 62);
      });
    }
    // Thin lines each get a shade of their own, or a bundle would be one flat patch.
    const shade = (one) => width > 2 ? 1 : 0.45 + 0.55 * (one.first * 0.618034 % 1);
    const channels = key.map(([, colour]) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)));
    const colour = (one) => `rgb(${channels[one.value].map((full) => Math.round(full * shade(one)))})`;
    return { segments, width, colour, meaning: (one) => key[one.value][0], legend };
  }

  // It opens on the side where most of the lines lie.
  const onTheRight = layers[0].segments.reduce((sum, one) => sum + one.from[0], 0) > 0;
  picker.addEventListener("change", brainView(figure, data.brain, [WIDTH, HEIGHT], [picker], look, onTheRight ? -0.9 : 0.9));
});
