// Draws the replay from the data in the page. Text is only ever set as text.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const FRAME_MS = 150;
const TRAIL_SLOTS = 12;
const MAP_WIDTH = 400;
const MARGIN = 16;
const MISS_COLOUR = "#e00000";
// Each mode has a shape as well as a colour, for print and for the colour-blind.
const SHAPES = {
  local: "M-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0z",
  device: "M-3.5-3.5h7v7h-7z",
  uav: "M0-5L5 0L0 5L-5 0z",
  relay: "M0-5L4.5 4H-4.5z",
  dropped: "M-5-4l1-1l9 9l-1 1zM5-4l-1-1l-9 9l1 1z",
};
const DEVICE = { d: "M-5.5-5.5h11v11h-11z", fill: "white", stroke: "black" };
const STATION = { d: "M0-9L8 7H-8z", fill: "black" };
const UAV = { r: 8, fill: "#222" };
const MISS = { r: 8, fill: "none", stroke: MISS_COLOUR, "stroke-width": 2 };
const MODE_WORDS = { local: "local", device: "on device", uav: "on UAV", relay: "relayed by UAV", dropped: "dropped" };

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function add(parent, tag, attributes = {}, text = "") {
  const element = set(document.createElementNS(parent.namespaceURI, tag), attributes);
  element.textContent = text;
  return parent.appendChild(element);
}

const figure = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 4 }).format;
const joules = new Intl.NumberFormat("en-US", { minimumFractionDigits: 1, maximumFractionDigits: 1 }).format;
const least = (values) => values.reduce((a, b) => Math.min(a, b));
const most = (values) => values.reduce((a, b) => Math.max(a, b));
const through = (points) => "M" + points.join("L");

// A step of 1, 2 or 5 times a power of ten that cuts `span` into at most `count` pieces.
function roundStep(span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  return power * [1, 2, 5, 10].find((factor) => span / (power * factor) <= count);
}

// The maps

const known = [...data.hover_xy, ...data.device_xy, data.station_xy, ...data.user_xy];
const [xs, ys] = [0, 1].map((axis) => known.map((xy) => xy[axis]));
const [west, east, south, north] = [least(xs), most(xs), least(ys), most(ys)];
const spanM = Math.max(east - west, north - south, 1);
const perMetre = (MAP_WIDTH - 2 * MARGIN) / spanM;
const mapHeight = (north - south) * perMetre + 3 * MARGIN;
const place = ([x, y]) => [MAP_WIDTH / 2 + (x - (west + east) / 2) * perMetre, MARGIN + (north - y) * perMetre];
const at = (xy) => ({ transform: `translate(${place(xy)})` });

function buildMap(plan, index) {
  const svg = set(byId(`map-${index}`), { viewBox: `0 0 ${MAP_WIDTH} ${mapHeight}` });
  const dots = data.hover_xy.map((xy) => `M${place(xy)}h0`).join("");
  const dotWidth = data.hover_xy.length < 100 ? 5 : 1.5;
  add(svg, "path", { d: dots, stroke: "#bbb", "stroke-width": dotWidth, "stroke-linecap": "round" });
  const barM = roundStep(spanM, 5);
  add(svg, "path", { d: `M${MARGIN} ${mapHeight - 9}h${barM * perMetre}`, stroke: "black" });
  add(svg, "text", { x: MARGIN + barM * perMetre + 5, y: mapHeight - 5 }, `${figure(barM)} m`);
  const trails = add(svg, "path", { fill: "none", stroke: "#777", "stroke-width": 2, "stroke-linejoin": "round" });
  const backhaul = add(svg, "path", { stroke: data.modes[3].colour, "stroke-dasharray": "2 4" });
  const links = Array.from({ length: data.users }, () => add(svg, "path", { class: "link", "stroke-width": 1.3 }));
  for (const xy of data.device_xy) add(svg, "path", { ...DEVICE, ...at(xy) });
  add(svg, "path", { ...STATION, ...at(data.station_xy) });
  const uavs = data.start_xy.map((_, number) => {
    const group = add(svg, "g", { class: "uav" });
    add(group, "circle", UAV);
    add(group, "text", { y: 4, fill: "white", "text-anchor": "middle" }, number);
    return group;
  });
  const chosen = add(svg, "circle", { r: 11, fill: "none", stroke: "black", "stroke-dasharray": "3 2" });
  const users = links.map((_, user) => {
    const group = add(svg, "g", { class: "user" });
    const marks = { group, shape: add(group, "path"), miss: add(group, "circle", { ...MISS, class: "miss" }) };
    add(group, "circle", { r: 7, fill: "transparent" });
    group.addEventListener("pointerenter", () => showUser(user));
    return marks;
  });
  return { plan, trails, backhaul, links, uavs, users, chosen, cost: byId(`cost-${index}`) };
}

function drawMap({ plan, trails, backhaul, links, uavs, users, cost }, slot) {
  const uavXy = plan.uav_xy[slot];
  const flown = [data.start_xy, ...plan.uav_xy].slice(Math.max(0, slot + 1 - TRAIL_SLOTS), slot + 2);
  uavs.forEach((group, uav) => set(group, at(uavXy[uav])));
  set(trails, { d: uavs.map((_, uav) => through(flown.map((all) => place(all[uav])))).join("") });
  const relaying = new Set();
  let misses = 0;
  users.forEach(({ group, shape, miss }, user) => {
    const task = slot * data.users + user;
    const { name, colour } = data.modes[plan.mode[task]];
    const serverXy = (name === "device" ? data.device_xy : uavXy)[plan.server[task]];
    set(group, at(data.user_xy[task]));
    set(shape, { d: SHAPES[name], fill: colour });
    set(miss, { display: plan.missed[task] ? "inline" : "none" });
    set(links[user], { d: serverXy ? through([data.user_xy[task], serverXy].map(place)) : "", stroke: colour });
    if (name === "relay") relaying.add(serverXy);
    misses += plan.missed[task];
  });
  set(backhaul, { d: [...relaying].map((xy) => through([xy, data.station_xy].map(place))).join("") });
  cost.textContent = `This slot: ${figure(plan.slot_j[slot])} J, ${misses} missed`;
}

function buildLegend() {
  const used = data.modes.filter((_, mode) => data.plans.some((plan) => plan.mode.includes(mode)));
  const keys = [
    ...used.map(({ name, colour }) => ["path", { d: SHAPES[name], fill: colour }, `task ${MODE_WORDS[name]}`]),
    ["circle", MISS, "missed"],
    ["circle", UAV, "UAV"],
    ["path", DEVICE, "device"],
    ["path", STATION, "base station"],
    ["circle", { r: 2, fill: "#bbb" }, "hover point"],
  ];
  for (const [tag, look, words] of keys) {
    const svg = document.createElementNS(byId("curve").namespaceURI, "svg");
    set(svg, { viewBox: "-10 -10 20 20", "aria-hidden": true });
    add(svg, tag, look);
    add(byId("legend"), "span").append(svg, ` ${words}`);
    byId("legend").append(" ");
  }
}

// One task's figures

function whereOf(plan, task) {
  const words = MODE_WORDS[data.modes[plan.mode[task]].name];
  return plan.server[task] < 0 ? words : `${words} ${plan.server[task]}`;
}

function column(name, unit = 1) {
  return (plan, task) => {
    const value = (plan[name] ?? data[name])?.[task] ?? null;
    return value === null ? "" : figure(value / unit);
  };
}

const SPLIT_ROWS = [["share offloaded", column("share")], ["local CPU (GHz)", column("local_cpu_hz", 1e9)]];
const TASK_ROWS = [
  ["runs", whereOf],
  ["size (Mbit)", column("bits", 1e6)],
  ["power (W)", column("tx_power_w")],
  ["relay power (W)", column("relay_power_w")],
  ["CPU (GHz)", column("cpu_hz", 1e9)],
  ...(data.plans.some((plan) => plan.share) ? SPLIT_ROWS : []),
  ["energy (J)", column("energy_j")],
  ["latency (s)", column("latency_s")],
  ["deadline (s)", column("deadline_s")],
  ["missed", (plan, task) => (plan.missed[task] ? "yes" : "no")],
];

function showUser(user) {
  const task = byId("slot").valueAsNumber * data.users + user;
  const body = byId("task").tBodies[0];
  byId("user").selectedIndex = user;
  body.replaceChildren();
  for (const [label, cell] of TASK_ROWS) {
    const row = add(body, "tr");
    add(row, "th", { scope: "row" }, label);
    for (const plan of data.plans) add(row, "td", {}, cell(plan, task));
  }
  for (const map of maps) set(map.chosen, at(data.user_xy[task]));
}

// The excess so far

const PLOT = { left: 60, right: 790, top: 10, bottom: 215 };
const slotWidth = (PLOT.right - PLOT.left) / Math.max(data.slots - 1, 1);
const slotX = (slot) => PLOT.left + slot * slotWidth;

function buildCurve() {
  const svg = byId("curve");
  const total = data.plans[0].slot_j.map((_, slot) => data.parts.reduce((sum, part) => sum + part.so_far_j[slot], 0));
  const lines = [{ so_far_j: total, colour: "black" }, ...data.parts];
  const values = [0, ...lines.flatMap((line) => line.so_far_j)];
  const stepJ = roundStep(most(values) - least(values) || 1, 5);
  const [low, high] = [least(values) / stepJ, Math.max(Math.ceil(most(values) / stepJ), 1)];
  const y = (valueJ) => PLOT.bottom - ((valueJ / stepJ - low) / (high - low)) * (PLOT.bottom - PLOT.top);
  for (let tick = Math.ceil(low) || 0; tick <= high; tick++) {
    const height = y(tick * stepJ);
    add(svg, "path", { d: `M${PLOT.left} ${height}H${PLOT.right}`, stroke: tick ? "#e4e4e4" : "#888" });
    add(svg, "text", { x: PLOT.left - 6, y: height + 4, "text-anchor": "end" }, `${figure(tick * stepJ)} J`);
  }
  for (let slot = 0; slot < data.slots; slot += Math.max(1, roundStep(data.slots, 10))) {
    add(svg, "text", { x: slotX(slot), y: PLOT.bottom + 16, "text-anchor": "middle" }, slot);
  }
  add(svg, "text", { x: (PLOT.left + PLOT.right) / 2, y: PLOT.bottom + 32, "text-anchor": "middle" }, "slot");
  add(svg, "path", { d: `M${PLOT.left + 10} ${PLOT.top + 14}h24`, stroke: "black", "stroke-dasharray": "5 3" });
  add(svg, "text", { x: PLOT.left + 40, y: PLOT.top + 18 }, "the sum of these parts");
  for (const { so_far_j, colour, name } of lines.reverse()) {
    const look = name ? { "stroke-width": 3 } : { "stroke-dasharray": "5 3" };
    const points = so_far_j.map((valueJ, slot) => [slotX(slot), y(valueJ)]);
    add(svg, "path", { d: through(points), fill: "none", stroke: colour, ...look });
  }
  svg.addEventListener("click", (event) => {
    const { x } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    showSlot(Math.min(Math.max(Math.round((x - PLOT.left) / slotWidth), 0), data.slots - 1));
  });
  return add(svg, "path", { id: "cursor", d: `M0 ${PLOT.top}V${PLOT.bottom}`, stroke: "black" });
}

// The controls

function showSlot(slot) {
  byId("slot").value = slot;
  byId("now").textContent = `Slot ${slot}`;
  for (const map of maps) drawMap(map, slot);
  for (const part of data.parts) byId(part.name).querySelector(".so-far").textContent = joules(part.so_far_j[slot]);
  set(cursor, { transform: `translate(${slotX(slot)})` });
  showUser(byId("user").selectedIndex);
}

let timer = null;

function togglePlay() {
  if (timer === null) {
    if (byId("slot").valueAsNumber === data.slots - 1) showSlot(0);
    timer = setInterval(advance, FRAME_MS);
  } else {
    clearInterval(timer);
    timer = null;
  }
  byId("play").textContent = timer === null ? "Play" : "Pause";
}

function advance() {
  const next = Math.min(byId("slot").valueAsNumber + 1, data.slots - 1);
  showSlot(next);
  if (next === data.slots - 1) togglePlay();
}

const maps = data.plans.map(buildMap);
const cursor = buildCurve();
buildLegend();
for (let user = 0; user < data.users; user++) add(byId("user"), "option", {}, user);
byId("user").addEventListener("change", () => showUser(byId("user").selectedIndex));
byId("play").addEventListener("click", togglePlay);
byId("slot").addEventListener("input", () => showSlot(byId("slot").valueAsNumber));
byId("slot").addEventListener("keydown", (event) => {
  if (event.key !== " ") return;
  event.preventDefault();
  togglePlay();
});
showSlot(0);
