"use strict";
// Draws the map of a report from the data that html_map.py writes. A "place" is a node, or after the nodes a link.
// A view is the point in the middle of a panel, and pixels per unit: { x, y, scale }.

const SETTLE_MS = 120;  // a crowded map is moved as a picture, and drawn afresh after this pause
const MAX_LIVE_LINKS = 2500;  // links in view, beyond which drawing outlasts a frame; see benchmarks/report_map.py
const TILE = 256, MAX_ZOOM = 18;  // pixels across a tile, and the finest level that most sources have
const BACKGROUND_FADE = 0.4;  // of white over a background, so that the pipes stand out
const FONT = "12px system-ui, sans-serif";

class Network {
  constructor(data) {
    Object.assign(this, data);
    this.nodeCount = this.ids.length - this.counts.length;
    this.first = [0];
    for (const count of this.counts) this.first.push(this.first.at(-1) + 2 * count);
    this.links = this.counts.map((_, link) => this.nodeCount + link);
    this.bounds = new Float64Array(4 * this.ids.length);
    this.ids.forEach((_, place) => this.bounds.set(boxOf(this.path(place)), 4 * place));
    this.marked = this.layers.filter((layer) => !isStroked(layer)).flatMap((layer) => layer.places);
  }

  centre(place) {
    return this.centres.slice(2 * place, 2 * place + 2);
  }

  path(place) {
    const link = place - this.nodeCount;
    return link < 0 ? this.centre(place) : this.points.slice(this.first[link], this.first[link + 1]);
  }

  within(places, [left, bottom, right, top]) {
    const b = this.bounds;
    return places.filter((p) => b[4 * p] <= right && b[4 * p + 1] <= top && b[4 * p + 2] >= left && b[4 * p + 3] >= bottom);
  }

  // A symbol wins over a node, and a node over a link, but each only from closer by.
  nearest(x, y, reach) {
    const box = [x - reach, y - reach, x + reach, y + reach];
    const toCentre = (place) => Math.hypot(this.centres[2 * place] - x, this.centres[2 * place + 1] - y);
    const links = this.within(this.links, box);
    const nodes = this.medianLength > 2 * reach ? this.within([...Array(this.nodeCount).keys()], box) : [];
    return closest(this.within(this.marked, box), toCentre, 0.6 * reach)
      ?? closest(nodes, toCentre, 0.4 * reach)
      ?? closest(links, (place) => distanceToPath(this.path(place), x, y), reach);
  }

  describe(place) {
    const kind = this.kinds[this.kindOf[place]], link = place - this.nodeCount;
    const size = kind === "Pipe" && `${this.metres[link].toLocaleString("en")} m, ${this.millimetres[link]} mm`;
    return [`${kind} ${this.ids[place]}`, size, this.tips[place]].filter(Boolean).join("\n");
  }

  // Links come first, as a crew looks for pipes.
  find(text) {
    const exact = this.ids.lastIndexOf(text);
    return exact >= 0 ? exact : this.ids.map((id) => id.toLowerCase()).lastIndexOf(text.toLowerCase());
  }
}

// Streets under the network. Each picture covers a square of the frame, whose sides run from 0 to 1.
class Background {
  constructor({ source, frame, isTiled }, onLoad) {
    Object.assign(this, { source, frame, isTiled, onLoad, pictures: new Map() });
    if (!isTiled) this.load(source, [0, 0, 1]);
  }

  load(address, square) {
    if (this.pictures.has(address)) return;
    const image = Object.assign(new Image(), { onload: this.onLoad, src: address });
    this.pictures.set(address, { image, square });
  }

  // Asks for the tiles of the box [left, top, right, bottom], if the whole frame is `pixels` wide.
  loadTiles(box, pixels) {
    const zoom = Math.max(0, Math.min(MAX_ZOOM, Math.round(Math.log2(pixels / TILE)))), count = 2 ** zoom;
    const [left, top, right, bottom] = box.map((edge) => Math.max(0, Math.min(count - 1, Math.floor(edge * count))));
    for (let x = left; x <= right; x++) {
      for (let y = top; y <= bottom; y++) {
        this.load(this.source.replace(/\{([xyz])\}/g, (_, name) => ({ x, y, z: zoom })[name]), [x, y, 1].map((one) => one / count));
      }
    }
  }

  draw(painter) {
    const { ctx, view, width, height } = painter, [x, y, ...sides] = this.frame;
    const toPixels = new DOMMatrix([...sides.map((one, at) => one * (at % 2 ? -view.scale : view.scale)), ...painter.pixel(x, y)]);
    const corners = [[0, 0], [width, 0], [0, height], [width, height]].map(([x, y]) => toPixels.inverse().transformPoint({ x, y }));
    const box = boxOf(corners.flatMap((one) => [one.x, one.y]));
    if (this.isTiled) this.loadTiles(box, Math.hypot(toPixels.a, toPixels.b));
    // Coarse tiles stand in for finer ones that have not come, as in a print.
    for (const { image, square: [left, top, size] } of [...this.pictures.values()].sort((a, b) => b.square[2] - a.square[2])) {
      if (!image.naturalWidth || left > box[2] || top > box[3] || left + size < box[0] || top + size < box[1]) continue;
      const { a, b, c, d, e, f } = toPixels.translate(left, top).scale(size);
      ctx.save();
      ctx.transform(a, b, c, d, e, f);
      ctx.drawImage(image, 0, 0, 1, 1);
      ctx.restore();
    }
    ctx.fillStyle = `rgb(255 255 255 / ${BACKGROUND_FADE})`;
    ctx.fillRect(0, 0, width, height);
  }
}

function isStroked(layer) {
  return layer.shape === "line" || layer.shape === "outline";
}

function boxOf(path) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  path.forEach((value, at) => {
    box[at % 2] = Math.min(box[at % 2], value);
    box[2 + at % 2] = Math.max(box[2 + at % 2], value);
  });
  return box;
}

function closest(places, distance, reach) {
  let best = null;
  for (const place of places) {
    const apart = distance(place);
    if (apart <= reach) [best, reach] = [place, apart];
  }
  return best;
}

function distanceToPath(path, x, y) {
  let least = Infinity;
  for (let at = 0; at + 3 < path.length; at += 2) {
    const dx = path[at + 2] - path[at], dy = path[at + 3] - path[at + 1], px = x - path[at], py = y - path[at + 1];
    const share = Math.max(0, Math.min(1, (px * dx + py * dy) / (dx * dx + dy * dy || 1)));
    least = Math.min(least, Math.hypot(px - share * dx, py - share * dy));
  }
  return least;
}

// Draws one view on one canvas, in CSS pixels.
class Painter {
  constructor(canvas, net, view, { width, height, ratio }) {
    Object.assign(this, { net, view, width, height, ctx: canvas.getContext("2d") });
    const wanted = [Math.round(width * ratio), Math.round(height * ratio)];
    if (canvas.width !== wanted[0] || canvas.height !== wanted[1]) [canvas.width, canvas.height] = wanted;
    this.ctx.setTransform(ratio, 0, 0, ratio, 0, 0);
    Object.assign(this.ctx, { fillStyle: "#fff", lineCap: "round", lineJoin: "round", font: FONT });
    this.ctx.fillRect(0, 0, width, height);
    this.box = boxIn(view, width + 40, height + 40);
  }

  pixel(x, y) {
    return [this.width / 2 + (x - this.view.x) * this.view.scale, this.height / 2 - (y - this.view.y) * this.view.scale];
  }

  // Returns how many links are in view.
  drawAll() {
    const { net } = this, links = net.within(net.links, this.box), upwards = [...net.layers].reverse();
    const linkPixels = net.medianLength * this.view.scale;  // pixels along a median link
    const thin = Math.max(0.4, Math.min(1, linkPixels / 12)), wide = Math.max(0.7, Math.min(1.2, linkPixels / 30));
    net.streets?.draw(this);
    for (const layer of upwards.filter((one) => one.shape === "outline")) {
      this.stroke(layer.places, layer.colour, layer.size * wide + 2.5);
      this.stroke(layer.places, net.colours.area, layer.size * wide);
    }
    this.stroke(links, net.colours.pipe, links.length > MAX_LIVE_LINKS ? 0.8 : linkPixels > 25 ? 2 : 1.2);
    for (const layer of upwards.filter((one) => one.shape === "line")) {
      this.stroke(layer.places, layer.colour, layer.size * (layer.places.length > 10 ? thin : 1));
    }
    if (linkPixels > 25) this.marks({ places: [...Array(net.nodeCount).keys()], shape: "dot", colour: "#7d8791", size: 4 });
    for (const layer of upwards.filter((one) => !isStroked(one))) this.marks(layer);
    this.labels(linkPixels > 50 && links.length < 150 ? links : []);
    if (net.metresPerUnit) this.scaleBar();
    return links.length;
  }

  stroke(places, colour, width) {
    const { ctx, net } = this;
    Object.assign(ctx, { strokeStyle: colour, lineWidth: width });
    // One stroke for each link: a single path of thousands is far slower to fill.
    for (const place of net.within(places, this.box)) {
      const path = net.path(place);
      ctx.beginPath();
      ctx.moveTo(...this.pixel(path[0], path[1]));
      for (let at = 0; at < path.length; at += 2) ctx.lineTo(...this.pixel(path[at], path[at + 1]));
      ctx.stroke();
    }
  }

  marks({ places, shape, colour, size }) {
    const { ctx, net } = this, radius = size / 2;
    Object.assign(ctx, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 2 });
    for (const place of net.within(places, this.box)) {
      const [x, y] = this.pixel(...net.centre(place));
      ctx.beginPath();
      if (shape in net.shapes) for (const [dx, dy] of net.shapes[shape]) ctx.lineTo(x + radius * dx, y - radius * dy);
      else ctx.arc(x, y, radius, 0, 2 * Math.PI);
      ctx.closePath();
      if (shape !== "dot") ctx.stroke();
      ctx.fill();
    }
  }

  // The map's own labels first, then the IDs of `others`, each only where no earlier one is in the way.
  labels(others) {
    const { net, ctx } = this, taken = [], own = new Set(net.labels.map(([place]) => place));
    const rest = others.filter((place) => !own.has(place)).map((place) => [place, net.ids[place]]);
    if (net.medianLength * this.view.scale > 25) {  // close up, no label may cover the middle of another named pipe
      for (const place of own) taken.push({ middle: this.pixel(...net.centre(place)), reach: [0, 0], place });
    }
    ctx.textAlign = "center";
    for (const [place, text] of [...net.labels, ...rest]) {
      const [x, y] = this.pixel(...net.centre(place));
      if (x < 0 || y < 0 || x > this.width || y > this.height) continue;
      ctx.font = own.has(place) ? `bold ${FONT}` : FONT;
      const half = ctx.measureText(text).width / 2, angle = this.direction(place, own.has(place) ? half : 3 * half);
      if (angle === null && !own.has(place)) continue;
      const [cos, sin] = [Math.cos(angle ?? 0), Math.sin(angle ?? 0)], lift = own.has(place) ? 18 : 8;
      const step = angle === null ? [half + 10, -11] : [lift * sin, -lift * cos];
      const reach = [half * Math.abs(cos) + 7 * Math.abs(sin), half * Math.abs(sin) + 7 * Math.abs(cos)];
      const meets = (one, at) => at.every((value, axis) => Math.abs(one.middle[axis] - value) < one.reach[axis] + reach[axis]);
      const isFree = (at) => at[0] > reach[0] && at[0] < this.width - reach[0] && !taken.some((one) => one.place !== place && meets(one, at));
      const middle = (own.has(place) ? [1, -1] : [1]).map((side) => [x + side * step[0], y + side * step[1]]).find(isFree);
      if (!middle) continue;
      taken.push({ middle, reach });
      ctx.save();
      ctx.transform(cos, sin, -sin, cos, ...middle);
      this.write(text, 0, 4, own.has(place) ? net.colours.ink : "#59636e");
      ctx.restore();
    }
    ctx.textAlign = "left";
  }

  // The angle at which a name runs along its link, as a street's does, or null if the link is shorter than `pixels`.
  direction(place, pixels) {
    const path = this.net.path(place), [x, y] = this.net.centre(place);
    if (Math.hypot(path.at(-2) - path[0], path.at(-1) - path[1]) * this.view.scale < Math.max(pixels, 24)) return null;
    const pieces = Array.from({ length: path.length / 2 - 1 }, (_, at) => path.slice(2 * at, 2 * at + 4));
    const [a, b, c, d] = closest(pieces, (piece) => distanceToPath(piece, x, y), Infinity);
    return Math.atan((b - d) / (c - a)) || 0;
  }

  write(text, x, y, colour) {
    Object.assign(this.ctx, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 3.5 });
    this.ctx.strokeText(text, x, y);
    this.ctx.fillText(text, x, y);
  }

  scaleBar() {
    const perPixel = this.net.metresPerUnit / this.view.scale, power = 10 ** Math.floor(Math.log10(110 * perPixel));
    const metres = power * [5, 2, 1].find((factor) => factor * power <= 110.001 * perPixel);
    this.ctx.font = FONT;
    this.write(metres >= 1000 ? `${metres / 1000} km` : `${+metres.toPrecision(1)} m`, 10, this.height - 16, this.net.colours.ink);
    this.ctx.fillRect(10, this.height - 11, metres / perPixel, 2);
  }

  frame([left, bottom, right, top]) {
    const [x, y] = this.pixel(left, top), [farX, farY] = this.pixel(right, bottom);
    Object.assign(this.ctx, { strokeStyle: this.net.colours.ink, lineWidth: 1 });
    this.ctx.setLineDash([4, 4]);
    this.ctx.strokeRect(x, y, farX - x, farY - y);
    this.ctx.setLineDash([]);
  }
}

function boxIn({ x, y, scale }, width, height) {
  return [x - width / 2 / scale, y - height / 2 / scale, x + width / 2 / scale, y + height / 2 / scale];
}

class Panel {
  constructor(element, net) {
    Object.assign(this, { element, net, canvas: element.querySelector("canvas"), tip: element.querySelector(".tip") });
    Object.assign(this, { buffer: document.createElement("canvas"), pointed: null, pointers: new Map() });
    this.home = net.boxes[element.dataset.view];  // kept in view on a resize, until the reader moves the map
    this.listen();
  }

  resize(width, height, ratio) {
    if (width < 100 || height < 100) return;
    const before = this.size;
    this.size = { width, height, ratio };
    this.view = this.home ? this.fit(this.home) : { ...this.view, scale: this.view.scale * width / before.width };
    this.redraw();
  }

  fit([left, bottom, right, top]) {
    const scale = Math.min((this.size.width - 40) / (right - left || 1), (this.size.height - 90) / (top - bottom || 1));
    return { x: (left + right) / 2, y: (bottom + top) / 2 + 15 / scale, scale };  // clear of the buttons
  }

  redraw() {
    this.bufferView = this.view;
    this.isCrowded = new Painter(this.buffer, this.net, this.view, this.size).drawAll() > MAX_LIVE_LINKS;
    this.paint();
  }

  paint() {
    if (!this.size) return;
    const painter = new Painter(this.canvas, this.net, this.view, this.size), { width, height } = this.size;
    const [left, , , top] = boxIn(this.bufferView, width, height), growth = this.view.scale / this.bufferView.scale;
    painter.ctx.drawImage(this.buffer, ...painter.pixel(left, top), width * growth, height * growth);
    if (this.detail?.size) painter.frame(boxIn(this.detail.view, this.detail.size.width, this.detail.size.height));
    if (this.pointed !== null) {
      painter.ctx.globalAlpha = 0.55;
      if (this.pointed >= this.net.nodeCount) painter.stroke([this.pointed], this.net.colours.pointed, 12);
      else painter.marks({ places: [this.pointed], shape: "dot", colour: this.net.colours.pointed, size: 18 });
      painter.ctx.globalAlpha = 1;
    }
    this.canvas.dataset.at = JSON.stringify(this.view);
    this.overview?.paint();
  }

  move(view, home = null) {
    Object.assign(this, { view, home, pointed: null });
    this.tip.hidden = true;
    clearTimeout(this.settling);
    if (this.isCrowded) this.settling = setTimeout(() => this.redraw(), SETTLE_MS);
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      if (this.isCrowded) this.paint();
      else this.redraw();
    });
  }

  at([x, y]) {
    const { view, size } = this;
    return [view.x + (x - size.width / 2) / view.scale, view.y - (y - size.height / 2) / view.scale];
  }

  // What lay under the pixel `from` comes to lie under `to`.
  zoom(factor, from = [this.size.width / 2, this.size.height / 2], to = from) {
    const whole = this.fit(this.net.boxes.whole).scale, [x, y] = this.at(from);
    const scale = Math.max(whole / 4, Math.min(this.view.scale * factor, Math.max(8 * whole, 4000 / this.net.medianLength)));
    this.move({ x: x - (to[0] - this.size.width / 2) / scale, y: y + (to[1] - this.size.height / 2) / scale, scale });
  }

  show(place) {
    const margin = 2 * this.net.medianLength, [x, y] = this.net.centre(place);
    const box = this.net.bounds.slice(4 * place, 4 * place + 4).map((edge, at) => edge + (at < 2 ? -margin : margin));
    this.move({ ...this.fit(box), x, y });
    this.point(place, [this.size.width / 2, this.size.height / 2]);
  }

  point(place, [x, y] = []) {
    const { tip, size } = this, isNew = place !== this.pointed;
    this.pointed = place;
    tip.hidden = place === null;
    if (place !== null) {
      tip.textContent = this.net.describe(place);
      tip.style.left = `${Math.max(0, Math.min(x + 14, size.width - tip.offsetWidth - 2))}px`;
      tip.style.top = `${y + 18 + tip.offsetHeight < size.height ? y + 18 : y - 14 - tip.offsetHeight}px`;
    }
    if (isNew) this.paint();
  }

  pointAt(pixel, event) {
    const reach = (event.pointerType === "touch" ? 18 : 10) / this.view.scale;
    this.point(this.net.nearest(...this.at(pixel), reach), pixel);
  }

  drag(event, pixel) {
    const from = this.pointers.get(event.pointerId);
    const other = [...this.pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (!this.isDragged && Math.hypot(pixel[0] - from[0], pixel[1] - from[1]) < 4) return;
    this.isDragged = true;
    this.pointers.set(event.pointerId, pixel);
    if (!other) return this.zoom(1, from, pixel);
    const apart = (one) => Math.hypot(one[0] - other[0], one[1] - other[1]) || 1;
    const between = (one) => [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2];
    this.zoom(apart(pixel) / apart(from), between(from), between(pixel));
  }

  listen() {
    const on = (name, act) => this.canvas.addEventListener(name, (e) => act(e, [e.offsetX, e.offsetY]), { passive: false });
    on("wheel", (event, pixel) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
      this.zoom(Math.exp(-Math.max(-300, Math.min(300, pixels)) / 400), pixel);
    });
    on("dblclick", (_, pixel) => this.zoom(2, pixel));
    on("pointerdown", (event, pixel) => {
      if (event.button) return;
      this.canvas.setPointerCapture(event.pointerId);
      this.isDragged = this.pointers.size > 0;
      this.pointers.set(event.pointerId, pixel);
    });
    on("pointermove", (e, pixel) => (this.pointers.has(e.pointerId) ? this.drag(e, pixel) : this.pointAt(pixel, e)));
    on("pointerup", (event, pixel) => this.pointers.delete(event.pointerId) && !this.isDragged && this.pointAt(pixel, event));
    on("pointercancel", (event) => this.pointers.delete(event.pointerId));
    on("pointerleave", (event) => event.pointerType === "mouse" && this.point(null));
    on("keydown", (event) => {
      const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
      if ((!step && !factor) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      if (step) this.zoom(1, [0, 0], step);
      else this.zoom(factor);
    });
    for (const button of this.element.querySelectorAll("button")) {
      const { go } = button.dataset, box = this.net.boxes[go];
      button.addEventListener("click", () => (box ? this.move(this.fit(box), box) : this.zoom(go === "in" ? 2 : 0.5)));
    }
  }
}

function start(section, position) {
  const net = new Network(JSON.parse(section.querySelector("script").textContent));
  const panels = [...section.querySelectorAll(".panel")].map((element) => new Panel(element, net));
  const main = panels.at(-1), search = section.querySelector("input");
  if (panels.length > 1) [panels[0].detail, main.overview] = [main, panels[0]];
  let loading;
  const afterLoading = () => {
    clearTimeout(loading);
    loading = setTimeout(() => panels.forEach((one) => one.size && one.redraw()), SETTLE_MS);
  };
  if (net.background) net.streets = new Background(net.background, afterLoading);

  let isPrinting = false;
  const fit = () => isPrinting || panels.forEach((one) => one.resize(one.canvas.clientWidth, one.canvas.clientHeight, devicePixelRatio));
  new ResizeObserver(fit).observe(section.querySelector(".panels"));
  addEventListener("beforeprint", () => {
    isPrinting = true;
    for (const panel of panels) {
      panel.pointed = null;
      if (section.closest(".sheet")) panel.resize(900, 560, 3);
      else panel.resize(800 / panels.length, 440, 3);
    }
  });
  addEventListener("afterprint", () => {
    isPrinting = false;
    fit();
  });

  search.addEventListener("input", () => search.setCustomValidity(""));
  search.addEventListener("change", () => {
    const text = search.value.trim(), place = net.find(text);
    if (place >= 0) return main.show(place);
    search.setCustomValidity(text && "No pipe or node has this ID.");
    search.reportValidity();
  });
  // The rows of tables lead to the first map.
  for (const row of position ? [] : document.querySelectorAll("tr[data-place]")) {
    const show = () => {
      main.element.scrollIntoView({ block: "nearest" });
      main.show(+row.dataset.place);
    };
    row.addEventListener("click", () => getSelection().isCollapsed && show());
    row.addEventListener("keydown", (event) => event.key === "Enter" && show());
  }
}

document.querySelectorAll(".map").forEach(start);
