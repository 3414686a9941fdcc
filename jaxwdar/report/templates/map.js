"use strict";
// Names come from users' files, so they reach the page only as text nodes.

// They darken as the capacity grows, so that they keep their order in grey and to any eye.
const COLOURS = ["#efbd2b", "#f28c38", "#e0585b", "#b93585", "#822a9e", "#47309c", "#12194f"];
const NO_FIGURE = "#b9c1c9", INK = "#1c2733";
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const HEADLINES = { firm: "Firm", pv: "PV", flexible: "Flexible" };
const PADDING = 26, PICK_PIXELS = 16, CLICK_PIXELS = 5, MOST_ZOOM = 5000, MATCHES_SHOWN = 8;
const GOLDEN_ANGLE = 2.39996;

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { buses, places } = data;
const canvas = byId("feeder"), pen = canvas.getContext("2d");
const view = { x: 0.5, y: 0.5, zoom: 1 };
let column = "", shown = buses, chosen = null, colourAt = [], drawing = false;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 });
const kw = (value) => (value === undefined ? "no figure" : `${number(value)} kW`);
const percent = (share) => `${(100 * share).toFixed(2)} %`;
const figure = (bus, name = column) => bus.figures[name]?.[0];
const clock = (hour) => `${String(hour).padStart(2, "0")}:00`;
const levelName = (volts) =>
  `${volts < 1000 ? `${number(volts)} V` : `${number(volts / 1000)} kV`} to neutral`;

// ---- Colours

/** The lower edge of each class: round numbers that share the buses about equally. */
function classEdges(values) {
  const sorted = Float64Array.from(values).sort();
  if (!sorted.length) return [];
  const digits = sorted.at(-1) > 2 * sorted[0] ? 2 : 3;
  const inner = COLOURS.map((_, k) => sorted[Math.floor((k * sorted.length) / COLOURS.length)]);
  const edges = inner.map((value) => Number(value.toPrecision(digits)));
  return [sorted[0], ...new Set(edges.slice(1).filter((e) => e > sorted[0] && e <= sorted.at(-1)))];
}

function recolour() {
  column = byId("column").value;
  const level = byId("level").value;
  shown = buses.filter((bus) => !level || bus.volts === Number(level));
  const edges = classEdges(shown.map((bus) => figure(bus)).filter((value) => value !== undefined));
  const spread = (k) => (edges.length > 1 ? k / (edges.length - 1) : 1);
  const colours = edges.map((_, k) => COLOURS[Math.round(spread(k) * (COLOURS.length - 1))]);
  const counts = new Map();
  colourAt = [];
  for (const bus of shown) {
    bus.colour = colours[edges.findLastIndex((edge) => edge <= figure(bus))] ?? NO_FIGURE;
    counts.set(bus.colour, (counts.get(bus.colour) ?? 0) + 1);
    colourAt[bus.at] ??= bus.colour;
  }
  const entry = (colour, text) => {
    const count = counts.get(colour) ?? 0;
    const item = make("li", "", text, make("small", "", `${number(count)} bus${count === 1 ? "" : "es"}`));
    item.style.borderColor = colour;
    return item;
  };
  byId("legend").replaceChildren(
    ...edges.map((edge, k) => entry(colours[k], k ? `≥ ${number(edge)}` : kw(edge))),
    ...(counts.has(NO_FIGURE) ? [entry(NO_FIGURE, "no figure")] : []),
  );
  fanOut();
  redraw();
}

/** Buses at one place, such as the two sides of a transformer, stand round the first of them. */
function fanOut() {
  const taken = new Map();
  for (const bus of [...shown].sort((a, b) => a.at - b.at)) {
    const key = String(places[bus.at]), rank = taken.get(key) ?? 0;
    taken.set(key, rank + 1);
    bus.fan = [Math.cos, Math.sin].map((f) => 2.1 * Math.sqrt(rank) * f(rank * GOLDEN_ANGLE));
  }
}

// ---- The drawing

const extent = [0, 1].map((axis) => places.reduce((most, place) => Math.max(most, place[axis]), 1));
// A feeder that is one straight line stands in the middle.
for (const axis of [0, 1]) if (extent[axis] === 1) for (const place of places) place[axis] = 0.5;

/** Pixels for each unit of x and of y. */
function scales() {
  const fit = [canvas.clientWidth, canvas.clientHeight].map((size, k) => (size - 2 * PADDING) / extent[k]);
  return (data.toScale ? [0, 1].fill(Math.min(...fit)) : fit).map((scale) => scale * view.zoom);
}

function projection() {
  const [sx, sy] = scales(), cx = canvas.clientWidth / 2, cy = canvas.clientHeight / 2;
  return ([x, y]) => [cx + (x - view.x * extent[0]) * sx, cy - (y - view.y * extent[1]) * sy];
}

function dotRadius() {
  const spacing = Math.sqrt((canvas.clientWidth * canvas.clientHeight * view.zoom) / places.length);
  return Math.min(Math.max(spacing / 9, 1.1), 6);
}

function redraw() {
  if (!drawing) queueMicrotask(draw);
  drawing = true;
}

function draw() {
  drawing = false;
  const { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  pen.scale(ratio, ratio);
  const spots = places.map(projection()), radius = dotRadius();
  const paths = new Map([NO_FIGURE, ...[...COLOURS].reverse()].map((c) => [c, [new Path2D(), new Path2D()]]));
  // A branch has the colour of its end that is further from the source.
  for (const [near, far] of data.links) {
    const [lines] = paths.get(colourAt[far] ?? NO_FIGURE);
    lines.moveTo(...spots[near]);
    if (!data.toScale) lines.lineTo(spots[near][0], spots[far][1]);
    lines.lineTo(...spots[far]);
  }
  for (const bus of shown) {
    const [x, y] = (bus.spot = spots[bus.at].map((value, k) => value + radius * bus.fan[k]));
    if (x < -radius || y < -radius || x > width + radius || y > height + radius) continue;
    const [, dots] = paths.get(bus.colour);
    dots.moveTo(x + radius, y);
    dots.arc(x, y, radius, 0, 2 * Math.PI);
  }
  Object.assign(pen, { lineCap: "round", lineJoin: "round", lineWidth: Math.min(Math.max(radius, 1.4), 3) });
  for (const [colour, [lines]] of paths) {
    pen.strokeStyle = colour;
    pen.stroke(lines);
  }
  for (const [colour, [, dots]] of paths) {
    pen.fillStyle = colour;
    pen.fill(dots);
  }
  Object.assign(pen, { strokeStyle: "#0a8f6a", lineWidth: 2.5 });
  pen.strokeRect(spots[0][0] - radius - 5, spots[0][1] - radius - 5, 2 * radius + 10, 2 * radius + 10);
  if (!shown.includes(chosen)) return;
  for (const [colour, lineWidth] of [["#fff", 5], [INK, 2]]) {
    Object.assign(pen, { strokeStyle: colour, lineWidth });
    pen.beginPath();
    pen.arc(...chosen.spot, radius + 5, 0, 2 * Math.PI);
    pen.stroke();
  }
}

// ---- Moving about

function pan(dx, dy) {
  const [sx, sy] = scales(), within = (value) => Math.min(Math.max(value, 0), 1);
  view.x = within(view.x - dx / sx / extent[0]);
  view.y = within(view.y + dy / sy / extent[1]);
  byId("tip").hidden = true;
  redraw();
}

/** Zoom, keeping still the point at `spot`, which by default is the middle. */
function zoom(factor, spot) {
  const middle = [canvas.clientWidth / 2, canvas.clientHeight / 2], before = view.zoom;
  view.zoom = Math.min(Math.max(before * factor, 1), MOST_ZOOM);
  pan(...(spot ?? middle).map((value, k) => (value - middle[k]) * (1 - view.zoom / before)));
}

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function spotOf(event) {
  const box = canvas.getBoundingClientRect();
  return [event.clientX - box.left - canvas.clientLeft, event.clientY - box.top - canvas.clientTop];
}

function nearest(spot) {
  let found = null, least = PICK_PIXELS;
  for (const bus of shown) {
    const gap = distance(bus.spot, spot);
    if (gap < least) [found, least] = [bus, gap];
  }
  return found;
}

function hover(spot) {
  const bus = nearest(spot), tip = byId("tip"), right = spot[0] > canvas.clientWidth / 2;
  tip.hidden = !bus;
  canvas.style.cursor = bus ? "pointer" : "";
  if (!bus) return;
  tip.textContent = `${bus.name}: ${kw(figure(bus))}`;
  tip.style.top = `${Math.max(spot[1] - 34, 0)}px`;
  tip.style.left = right ? "" : `${spot[0] + 10}px`;
  tip.style.right = right ? `${canvas.clientWidth - spot[0] + 10}px` : "";
}

const pointers = new Map();
let dragged = 0;
canvas.addEventListener("pointerdown", (event) => {
  if (!pointers.size) dragged = 0;
  pointers.set(event.pointerId, spotOf(event));
  if (event.isTrusted) canvas.setPointerCapture(event.pointerId);
});
canvas.addEventListener("pointermove", (event) => {
  const spot = spotOf(event), last = pointers.get(event.pointerId);
  if (!last) return hover(spot);
  const [, other] = [...pointers].find(([id]) => id !== event.pointerId) ?? [];
  pointers.set(event.pointerId, spot);
  dragged += distance(spot, last);
  if (other) zoom(distance(spot, other) / (distance(last, other) || 1), other);
  else pan(spot[0] - last[0], spot[1] - last[1]);
});
canvas.addEventListener("pointerup", (event) => {
  const clicked = pointers.delete(event.pointerId) && !pointers.size && dragged < CLICK_PIXELS;
  const bus = clicked && nearest(spotOf(event));
  if (bus) choose(bus);
});
canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
canvas.addEventListener("pointerleave", () => (byId("tip").hidden = true));
canvas.addEventListener("wheel", (event) => {
  // With the whole feeder in view, scrolling down belongs to the page.
  if (view.zoom === 1 && event.deltaY > 0) return;
  event.preventDefault();
  zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), spotOf(event));
}, { passive: false });
canvas.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
  const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
  if (event.ctrlKey || event.metaKey || !(step || factor)) return;
  event.preventDefault();
  if (step) pan(...step);
  else zoom(factor);
});
byId("zoom-in").addEventListener("click", () => zoom(2));
byId("zoom-out").addEventListener("click", () => zoom(0.5));
byId("zoom-all").addEventListener("click", () => {
  Object.assign(view, { x: 0.5, y: 0.5, zoom: 1 });
  redraw();
});

// ---- Searching

function matches() {
  const text = byId("search").value.trim().toLowerCase();
  const rank = (bus) => (bus.name.startsWith(text) ? 0 : 1e6) + bus.name.length;
  return text ? buses.filter((bus) => bus.name.includes(text)).sort((a, b) => rank(a) - rank(b)) : null;
}

function goTo(bus) {
  byId("matches").hidden = true;
  if (!shown.includes(bus)) byId("level").value = "";
  const [x, y] = places[bus.at].map((value, k) => value / extent[k]);
  Object.assign(view, { x, y, zoom: Math.max(view.zoom, Math.sqrt(places.length) / 8) });
  recolour();
  choose(bus);
}

byId("search").addEventListener("input", () => {
  const found = matches(), list = byId("matches");
  list.hidden = !found;
  list.replaceChildren(...(found ?? []).slice(0, MATCHES_SHOWN).map((bus) => {
    const button = make("button", "", make("span", "", bus.name), make("span", "", kw(figure(bus))));
    button.addEventListener("click", () => goTo(bus));
    return button;
  }));
  if (found && !found.length) list.append(make("p", "", "No bus has that in its name."));
});
byId("search").addEventListener("keydown", (event) => {
  const [first] = matches() ?? [];
  if (event.key === "Enter" && first) goTo(first);
  if (event.key === "Escape") byId("matches").hidden = true;
});
document.addEventListener("pointerdown", (event) => {
  if (!byId("finder").contains(event.target)) byId("matches").hidden = true;
});

// ---- The chosen bus

const cause = ([, place, hour, remark]) => `${place}${remark ? ` (${remark})` : ""}${hour ? `, ${hour}` : ""}`;

function limits(bus) {
  const own = data.titles.filter(([name]) => !(name in HEADLINES));
  const most = Math.max(...own.map(([name]) => figure(bus, name) ?? 0));
  return own.map(([name, title]) => {
    const found = bus.figures[name], bar = make("span", found ? "bar" : "");
    if (found) bar.style.width = `${(100 * found[0]) / most}%`;
    const sets = found && String(found) === String(bus.figures.firm);
    return make(
      "div", sets ? "limit sets" : "limit", make("span", "", title), bar,
      make("span", "kw", found ? kw(found[0]) : "not reached"),
      ...(found ? [make("span", "aside", `${sets ? "Sets the firm figure: " : ""}${cause(found)}`)] : []),
    );
  });
}

function schedule(bus) {
  const caps = new Map(data.cells.map((cell, k) => [cell, bus.caps[k]]));
  const least = Math.min(...bus.caps), most = Math.max(...bus.caps);
  const span = `From ${kw(least)} (pale) to ${kw(most)} (dark). Blank hours were not studied.`;
  const readout = make("p", "aside", span), grid = make("div", "", make("span"));
  const hours = [...Array(24).keys()], studied = hours.filter((h) => MONTHS.some((_, m) => caps.has(24 * m + h)));
  grid.append(...hours.filter((hour) => hour % 3 === 0).map((hour) => make("span", "hour", clock(hour))));
  MONTHS.forEach((month, m) => {
    grid.append(make("span", "", month), ...hours.map((hour) => {
      const cap = caps.get(24 * m + hour), cell = make("span", "cap");
      cell.title = `${month} ${clock(hour)}: ${cap === undefined ? "not studied" : kw(cap)}`;
      const share = most > least ? (cap - least) / (most - least) : 0.5;
      if (cap !== undefined) cell.style.background = `hsl(205 65% ${84 - 58 * share}%)`;
      return cell;
    }));
  });
  grid.id = "schedule";
  grid.addEventListener("pointerover", (event) => (readout.textContent = event.target.title || span));
  grid.addEventListener("mouseleave", () => (readout.textContent = span));
  const row = (tag, cells) => make("tr", "", ...cells.map((text) => make(tag, "", text)));
  const numbers = (m) => studied.map((h) => (caps.has(24 * m + h) ? number(caps.get(24 * m + h)) : ""));
  const table = make("table", "", row("th", ["kW", ...studied.map(clock)]),
    ...MONTHS.map((month, m) => row("td", [month, ...numbers(m)])));
  table.id = "caps";
  const details = make("details", "", make("summary", "", "The caps as numbers"), make("div", "table numbers", table));
  return [make("h3", "", `Schedule of ${data.isLoad ? "import" : "export"} caps`), grid, readout, details];
}

function heldOut(bus) {
  const shares = Object.entries(bus.violated).map(([name, share]) => `${percent(share)} of hours at the ${name === "pv" ? "PV" : name} size`);
  const [share, kwh] = bus.lost;
  const lost = share === null ? "" : ` The caps cost ${percent(share)} of the energy, or ${number(kwh)} kWh a year.`;
  return shares.length ? [make("h3", "", "In the held-out years"), make("p", "aside", `A limit is broken in ${shares.join(", and ")}.${lost}`)] : [];
}

function choose(bus) {
  chosen = bus;
  const names = Object.keys(HEADLINES).filter((name) => data.titles.some(([own]) => own === name));
  const tiles = names.map((name) => make("div", "", make("dt", "", HEADLINES[name]), make("dd", "", kw(figure(bus, name)))));
  const existing = Object.values(bus.figures).some((found) => found[3]?.startsWith("already"));
  byId("bus").replaceChildren(
    make("h2", "", `Bus ${bus.name}`),
    make("p", "aside", [bus.connection && `Connected at ${bus.connection}`, levelName(bus.volts)].filter(Boolean).join(", ")),
    ...(existing ? [make("p", "banner", "A connection here worsens a limit that is already broken.")] : []),
    make("dl", "", ...tiles),
    ...(bus.figures.pv ? [make("p", "aside", `PV is stopped by ${cause(bus.figures.pv)}.`)] : []),
    ...(bus.caps.length ? [make("h3", "", "Each limit on its own, at constant power"), ...limits(bus)] : []),
    ...(bus.note ? [make("p", "aside", bus.note)] : []),
    ...(bus.caps.length ? [...schedule(bus), ...heldOut(bus)] : []),
  );
  redraw();
}

// ---- The start

const levels = [...new Set(buses.map((bus) => bus.volts))].sort((a, b) => b - a);
byId("column").append(...data.titles.map(([name, title]) => new Option(title, name, false, name === "pv")));
byId("level").append(new Option("All", ""), ...levels.map((volts) => new Option(levelName(volts), volts)));
byId("level").parentElement.hidden = levels.length < 2;
for (const id of ["column", "level"]) byId(id).addEventListener("change", recolour);
new ResizeObserver(redraw).observe(canvas);
recolour();
choose([...buses].sort((a, b) => (figure(a) ?? 0) - (figure(b) ?? 0))[buses.length >> 1]);
