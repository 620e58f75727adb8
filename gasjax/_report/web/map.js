// The explorable map. explorer.py writes its data, with the nodes first. Ids come from the user's files,
// so they reach the page only as text nodes, never as markup. Lengths are in pixels of the screen.
"use strict";

const INK = "#1f2933", GREY = "#616e7c", PALE = "#cbd2d9", BLUE = "#2166ac";
const RINGS = { broken: "#d7191c", binding: "#c51b8a" };
const IDLE = { closed: { stroke: GREY, "stroke-dasharray": "2 3" }, out: { stroke: RINGS.broken, "stroke-dasharray": "6 4" } };
const circle = (r) => `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
// The outline of each marker for a radius, and its radius where the map is not crowded.
const SHAPES = {
  node: [circle, 3],
  exit: [(r) => `M0 ${r}L${r} ${-r}H${-r}Z`, 4.5],
  valves: [circle, 4],
  control_valves: [(r) => `M0 ${-r}L${r} 0L0 ${r}L${-r} 0Z`, 6],
  stations: [(r) => `M${-r} ${-r}H${r}V${r}H${-r}Z`, 7],
  entry: [(r) => `M0 ${-r}L${r} ${r}H${-r}Z`, 6.5],
};
const MARGIN = 45, MOST_ZOOM = 20000, ALL_NAMED_UP_TO = 70, MOST_MATCHES = 12, LONGEST_LABEL = 40, LABEL_HEIGHT = 16;

function add(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const child = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const name in attributes) child.setAttribute(name, attributes[name]);
  child.textContent = text;
  return parent.appendChild(child);
}

// Boxes [left, top, right, bottom] in a grid, to tell quickly whether another one would cover any.
class Occupied {
  cells = new Map();

  *keys([left, top, right, bottom]) {
    for (let x = left >> 5; x <= right >> 5; x++) for (let y = top >> 5; y <= bottom >> 5; y++) yield x * 4096 + y;
  }

  take(box) {
    for (const key of this.keys(box)) this.cells.has(key) ? this.cells.get(key).push(box) : this.cells.set(key, [box]);
  }

  isFree(box) {
    const overlaps = (other) => box[0] < other[2] && box[2] > other[0] && box[1] < other[3] && box[3] > other[1];
    for (const key of this.keys(box)) if (this.cells.get(key)?.some(overlaps)) return false;
    return true;
  }
}

class NetworkMap {
  constructor(root) {
    Object.assign(this, JSON.parse(root.querySelector("script").textContent), { root });
    this.elements.forEach((element, index) => (element.index = index));
    this.byName = new Map(this.elements.map((element) => [`${element.table} ${element.id}`, element]));
    [this.svg, this.tip, this.legend] = [".view svg", ".tip", ".legend"].map((name) => root.querySelector(name));
    this.ruler = document.createElement("canvas").getContext("2d");
    this.ruler.font = "12px system-ui, sans-serif";
    this.layer = this.layers[0];
    root.querySelector(".live").hidden = false;
    this.drawLegend();
    this.fit();
    this.listenToTools();
    this.listenToPointer();
    this.listenToSearch();
    new ResizeObserver(() => this.resized()).observe(this.svg);
  }

  find(table, id) {
    return this.byName.get(`${table} ${id}`);
  }

  measure() {
    [this.width, this.height] = [this.svg.clientWidth, this.svg.clientHeight];
    const far = (axis) => this.elements.reduce((most, element) => Math.max(most, element.at[axis]), 1e-3);
    this.extent = [far(0), far(1)];
    const room = (length) => Math.max(length - 2 * MARGIN, 1);
    this.wholeScale = Math.min(room(this.width) / this.extent[0], room(this.height) / this.extent[1], 2000);
  }

  resized() {
    if (this.svg.clientWidth === this.width && this.svg.clientHeight === this.height) return;
    this.measure();
    this.draw();
  }

  fit() {
    this.measure();
    [this.zoom, this.centre, this.chosen] = [1, this.extent.map((length) => length / 2), null];
    this.draw();
  }

  get scale() {
    return this.zoom * this.wholeScale;
  }

  // The place under (x, y) stays there.
  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    const before = this.scale;
    this.zoom = Math.min(Math.max(this.zoom * factor, 0.5), MOST_ZOOM);
    const shift = 1 / before - 1 / this.scale;
    this.centre = [this.centre[0] + (x - this.width / 2) * shift, this.centre[1] + (y - this.height / 2) * shift];
  }

  // Zoom in until the element stands clear of the others near it.
  goTo(element) {
    const apart = this.elements.map(({ at }) => Math.hypot(at[0] - element.at[0], at[1] - element.at[1]));
    const near = apart.filter((distance) => distance > 0).sort((a, b) => a - b);
    const wanted = Math.max(20 / (near[0] ?? 1), 200 / (near[20] ?? 1)) / this.wholeScale;
    [this.zoom, this.centre, this.chosen] = [Math.min(Math.max(wanted, 1), MOST_ZOOM), element.at, element];
    this.draw();
  }

  drawSoon() {
    this.pending ||= requestAnimationFrame(() => this.draw());
  }

  draw() {
    this.pending = 0;
    for (const element of this.elements) {
      element.x = (element.at[0] - this.centre[0]) * this.scale + this.width / 2;
      element.y = (element.at[1] - this.centre[1]) * this.scale + this.height / 2;
    }
    const isInView = ({ x, y }, beyond) => x > -beyond && y > -beyond && x < this.width + beyond && y < this.height + beyond;
    const near = this.elements.filter((element) => isInView(element, 20));
    const nodeCount = near.filter((element) => !element.ends).length;
    // Marks shrink as the view gets crowded.
    this.size = Math.min(Math.max((80 / nodeCount) ** 0.3, 0.4), 1.1);
    this.svg.replaceChildren();
    const occupied = new Occupied();
    this.lines = new Occupied();
    this.drawArcs();
    this.drawMarkers(near, occupied);
    this.drawLabels(near.filter((element) => isInView(element, 0)), nodeCount, occupied);
    this.describe(this.chosen);
  }

  colourOf(...nodes) {
    if (!this.layer) return GREY;
    const shades = nodes.map((node) => this.layer.shades[node]);
    return shades.includes(null) ? PALE : this.layer.palette[Math.round((shades[0] + shades.at(-1)) / 2)];
  }

  drawArcs() {
    const lines = add(this.svg, "g", { fill: "none", "stroke-linecap": "round" });
    const arrows = add(this.svg, "g", { fill: INK, stroke: "#fff", "stroke-width": 0.6 });
    for (const arc of this.elements.filter((element) => element.ends)) {
      const [from, to] = arc.ends.map((node) => this.elements[node]);
      const [xs, ys] = [[from.x, arc.x, to.x], [from.y, arc.y, to.y]];
      if (Math.max(...xs) < 0 || Math.min(...xs) > this.width || Math.max(...ys) < 0 || Math.min(...ys) > this.height) continue;
      const width = this.largestFlow ? 1.2 + 7 * this.size * Math.abs(arc.flow) ** 0.7 : 2;
      const bend = `${2 * arc.x - (from.x + to.x) / 2} ${2 * arc.y - (from.y + to.y) / 2}`;
      const style = IDLE[arc.idle] ?? { stroke: this.colourOf(...arc.ends), "stroke-width": width };
      add(lines, "path", { d: `M${from.x} ${from.y}Q${bend} ${to.x} ${to.y}`, ...style });
      for (const end of [from, to]) this.takeLine(arc, end, width / 2);
      const length = 3.5 + width / 2;
      if (arc.flow && Math.hypot(to.x - from.x, to.y - from.y) > 9 * length) {
        const degrees = (Math.atan2(to.y - from.y, to.x - from.x) * 180) / Math.PI + (arc.flow < 0) * 180;
        // A station's or valve's marker has the middle of its line.
        const [x, y] = SHAPES[arc.shape] ? [(arc.x + to.x) / 2, (arc.y + to.y) / 2] : [arc.x, arc.y];
        const transform = `translate(${x} ${y}) rotate(${degrees}) scale(${length})`;
        add(arrows, "path", { d: "M1.2 0L-.9 .8L-.4 0L-.9 -.8Z", transform, "vector-effect": "non-scaling-stroke" });
      }
    }
  }

  // Labels keep off the lines where they can, so points along each line are noted.
  takeLine(from, to, half) {
    const steps = Math.min(Math.ceil(Math.hypot(to.x - from.x, to.y - from.y) / 10), 400);
    for (let step = 0; step < steps; step++) {
      const [x, y] = [from.x + ((to.x - from.x) * step) / steps, from.y + ((to.y - from.y) * step) / steps];
      if (x > 0 && y > 0 && x < this.width && y < this.height) this.lines.take([x - half, y - half, x + half, y + half]);
    }
  }

  drawMarkers(elements, occupied) {
    const markers = add(this.svg, "g", { class: "markers", stroke: INK, "stroke-width": 0.8 });
    const mark = (element, outline, radius, style) => {
      const { x, y } = element;
      add(markers, "path", { d: outline(radius), transform: `translate(${x} ${y})`, ...style });
      occupied.take([x - radius - 1, y - radius - 1, x + radius + 1, y + radius + 1]);
      element.radius = Math.max(element.radius, radius);
    };
    for (const element of elements) element.radius = 0;
    for (const [shape, [outline, radius]] of Object.entries(SHAPES)) {
      for (const element of elements.filter((other) => other.shape === shape)) {
        const plain = shape === "entry" && !this.layer ? BLUE : this.colourOf(element.index);
        const fill = element.ends ? this.fills[element.mode ?? ""] : plain;
        const scale = shape === "entry" || shape === "stations" ? Math.max(this.size, 0.8) : this.size;
        const grown = scale * (radius + 4 * Math.sqrt(element.size ?? 0));
        mark(element, outline, grown, shape === "node" ? { fill, stroke: "none" } : { fill });
      }
    }
    for (const element of elements.filter((other) => other.ring || other === this.chosen)) {
      const [stroke, width] = element === this.chosen ? [BLUE, 3] : [RINGS[element.ring], element.ring === "broken" ? 2 : 1.2];
      mark(element, circle, 1.3 * element.radius + 5 * this.size, { fill: "none", stroke, "stroke-width": width });
    }
  }

  // Entries are named however far away there is room, and the others as long as it is close by.
  drawLabels(elements, nodeCount, occupied) {
    const labels = add(this.svg, "g", { class: "labels" }), named = new Set();
    const groups = [
      [(element) => element.shape === "entry", BLUE, 400],
      [(element) => element === this.chosen, INK, 100],
      [(element) => element.ring === "broken", RINGS.broken, 24],
      [(element) => element.shape === "stations", INK, 40],
      [(element) => element.shape === "exit" && nodeCount <= 3 * ALL_NAMED_UP_TO, GREY, 0],
      [(element) => !element.ends && nodeCount <= ALL_NAMED_UP_TO, GREY, 8],
    ];
    for (const [belongs, fill, reach] of groups) {
      for (const element of elements.filter((other) => belongs(other) && !named.has(other))) {
        const { id, x, y } = element, half = LONGEST_LABEL / 2;
        const text = id.length > LONGEST_LABEL ? `${id.slice(0, half)}…${id.slice(1 - half)}` : id;
        const width = this.ruler.measureText(text).width + 4;
        const box = this.roomFor(element, width, Math.min(reach, 14), occupied, this.lines) ?? this.roomFor(element, width, reach, occupied);
        if (!box) continue;
        occupied.take(box);
        named.add(element);
        const [x2, y2] = [Math.min(Math.max(x, box[0]), box[2]), Math.min(Math.max(y, box[1]), box[3])];
        if (Math.hypot(x2 - x, y2 - y) > element.radius + 6) add(labels, "line", { x1: x, y1: y, x2, y2, stroke: fill, "stroke-width": 0.7 });
        add(labels, "text", { x: box[0] + 2, y: box[3] - 4, fill }, text);
      }
    }
  }

  roomFor({ x, y, radius }, width, reach, ...obstacles) {
    for (let distance = 0; distance <= reach; distance += 4 + distance / 8) {
      // Sixteenths of a turn, best first.
      for (const turn of [0, 8, 14, 2, 10, 6, 12, 4, 15, 1, 9, 7, 13, 3, 11, 5]) {
        const [dx, dy] = [Math.cos((turn * Math.PI) / 8), Math.sin((turn * Math.PI) / 8)];
        const side = (direction) => (Math.abs(direction) < 0.1 ? 0.5 : direction < 0);
        const left = x + dx * (radius + 3 + distance) - side(dx) * width;
        const top = y + dy * (radius + 3 + distance) - side(dy) * LABEL_HEIGHT;
        const box = [left, top, left + width, top + LABEL_HEIGHT];
        const isInside = left >= 0 && top >= 0 && box[2] <= this.width && box[3] <= this.height;
        if (isInside && obstacles.every((taken) => taken.isFree(box))) return box;
      }
    }
    return null;
  }

  drawLegend() {
    this.legend.replaceChildren();
    const entry = (text, d, style) => {
      const item = add(this.legend, "span");
      add(add(item, "svg", { viewBox: "-10 -8 22 16", width: 22, height: 16 }), "path", { d, stroke: INK, ...style });
      item.append(text);
    };
    if (this.layer) {
      add(this.legend, "span", {}, this.layer.title);
      const bar = add(this.legend, "div", { class: "scale", style: `background: linear-gradient(to right, ${this.layer.palette})` });
      for (const [share, text] of this.layer.ticks) add(bar, "span", { style: `left: ${100 * share}%` }, text);
      if (this.layer.shades.includes(null)) entry("no value", circle(4), { fill: PALE, stroke: "none" });
    }
    if (this.largestFlow) entry(`width: flow, up to ${this.largestFlow}`, "M-9 0H9", { stroke: GREY, "stroke-width": 6 });
    for (const shape of Object.keys(SHAPES).reverse().filter((name) => name !== "node")) {
      for (const mode of new Set(this.elements.filter((element) => element.shape === shape).map((element) => element.mode))) {
        const [outline, radius] = SHAPES[shape];
        entry((this.kinds[shape] ?? shape) + (mode ? `, ${mode}` : ""), outline(Math.min(radius, 5.5)), { fill: this.fills[mode ?? ""] });
      }
    }
    for (const [ring, stroke] of Object.entries(RINGS)) {
      if (this.elements.some((element) => element.ring === ring)) entry(`limit ${ring}`, circle(6), { fill: "none", stroke });
    }
    if (this.elements.some((element) => element.idle === "out")) entry("out of service", "M-9 0H9", IDLE.out);
  }

  // The marker under the pointer, or else the nearest line.
  elementAt(x, y) {
    const toSegment = (a, b) => {
      const [dx, dy] = [b.x - a.x, b.y - a.y];
      const along = Math.min(Math.max(((x - a.x) * dx + (y - a.y) * dy) / (dx * dx + dy * dy || 1), 0), 1);
      return Math.hypot(a.x + along * dx - x, a.y + along * dy - y);
    };
    let [best, least] = [null, 14];
    for (const element of this.elements) {
      const toLine = element.ends ? 6 + Math.min(...element.ends.map((node) => toSegment(this.elements[node], element))) : Infinity;
      const toMarker = SHAPES[element.shape] ? Math.hypot(element.x - x, element.y - y) - (element.radius ?? 0) / 2 : Infinity;
      if (Math.min(toLine, toMarker) < least) [best, least] = [element, Math.min(toLine, toMarker)];
    }
    return best;
  }

  describe(element, x = element?.x, y = element?.y) {
    this.tip.hidden = !element || x < 0 || y < 0 || x > this.width || y > this.height;
    if (this.tip.hidden) return;
    this.tip.replaceChildren();
    add(this.tip, "p", { class: "name" }, `${this.kinds[element.table]} ${element.id}`);
    const rows = new Map(this.headers[element.table].map((heading, at) => [heading, element.cells[at]]));
    if (!element.ends && this.layer && !rows.has(this.layer.title)) rows.set(this.layer.title, this.layer.cells[element.index]);
    for (const pair of rows) {
      if (["-", "inf", "-inf"].includes(pair[1])) continue;
      const row = add(this.tip, "div");
      for (const text of pair) add(row, "span", {}, text);
    }
    for (const limit of element.limits ?? []) add(this.tip, "p", { class: element.ring }, limit);
    const [width, height] = [this.tip.offsetWidth, this.tip.offsetHeight];
    this.tip.style.left = `${Math.max(x + 22 + width > this.width ? x - 22 - width : x + 22, 0)}px`;
    this.tip.style.top = `${Math.max(Math.min(y + 16, this.height - height), 0)}px`;
  }

  listenToTools() {
    for (const button of this.root.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => {
        if (button.dataset.zoom === "0") return this.fit();
        this.zoomBy(Number(button.dataset.zoom));
        this.draw();
      });
    }
    const select = this.root.querySelector("select");
    select.parentElement.hidden = !this.layer;
    for (const layer of this.layers) add(select, "option", {}, layer.title);
    select.addEventListener("change", () => {
      this.layer = this.layers[select.selectedIndex];
      this.drawLegend();
      this.draw();
    });
  }

  listenToPointer() {
    const held = new Map();
    let travelled = 0;
    const place = (event) => {
      const frame = this.svg.getBoundingClientRect();
      return [event.clientX - frame.left, event.clientY - frame.top];
    };
    const listen = (name, handler) => this.svg.addEventListener(name, handler, { passive: false });
    listen("wheel", (event) => {
      event.preventDefault();
      this.zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 8 : 250)), ...place(event));
      this.drawSoon();
    });
    listen("dblclick", (event) => {
      this.zoomBy(2.5, ...place(event));
      this.draw();
    });
    listen("pointerdown", (event) => {
      travelled = 0;
      held.set(event.pointerId, place(event));
      if (event.isTrusted) this.svg.setPointerCapture(event.pointerId);
    });
    listen("pointermove", (event) => {
      const [now, before] = [place(event), held.get(event.pointerId)];
      if (!before) {
        const element = this.elementAt(...now);
        return element ? this.describe(element, ...now) : this.describe(this.chosen);
      }
      const from = (point, other) => Math.hypot(point[0] - other[0], point[1] - other[1]);
      const other = [...held].find(([id]) => id !== event.pointerId)?.[1];
      // One finger drags the map, and two pinch it.
      if (other) this.zoomBy(from(now, other) / (from(before, other) || 1), ...other);
      else this.centre = this.centre.map((value, axis) => value - (now[axis] - before[axis]) / this.scale);
      travelled += from(now, before);
      held.set(event.pointerId, now);
      this.drawSoon();
    });
    listen("pointerup", (event) => {
      held.delete(event.pointerId);
      if (travelled > 4) return;
      this.chosen = this.elementAt(...place(event));
      this.draw();
    });
    listen("pointercancel", (event) => held.delete(event.pointerId));
    listen("pointerleave", () => this.describe(this.chosen));
  }

  listenToSearch() {
    const [input, list] = [".find input", ".find ul"].map((name) => this.root.querySelector(name));
    let matches = [], current = 0;
    const choose = (element) => {
      list.hidden = true;
      if (element) this.goTo(element);
    };
    const show = () => {
      list.replaceChildren();
      list.hidden = !input.value.trim();
      matches.slice(0, MOST_MATCHES).forEach((element, at) => {
        const item = add(list, "li", { role: "option", "aria-selected": at === current }, `${element.id} (${this.kinds[element.table]})`);
        item.addEventListener("pointerdown", () => choose(element));
      });
      if (matches.length > MOST_MATCHES) add(list, "li", {}, `and ${matches.length - MOST_MATCHES} more`);
      if (!matches.length) add(list, "li", {}, "no id holds that text");
    };
    input.addEventListener("input", () => {
      const wanted = input.value.trim().toLowerCase();
      const at = (element) => element.id.toLowerCase().indexOf(wanted);
      matches = this.elements.filter((element) => wanted && at(element) >= 0);
      matches.sort((a, b) => at(a) - at(b) || a.id.length - b.id.length);
      current = 0;
      show();
    });
    input.addEventListener("keydown", (event) => {
      if (event.key === "Enter") return choose(matches[current]);
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key], count = Math.min(matches.length, MOST_MATCHES);
      if (!step || !count) return;
      event.preventDefault();
      current = (current + step + count) % count;
      show();
    });
    input.addEventListener("blur", () => (list.hidden = true));
  }
}

const networkMap = new NetworkMap(document.querySelector(".map"));
