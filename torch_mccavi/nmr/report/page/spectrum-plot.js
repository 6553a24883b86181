// The zoomable plot of one spectrum.

/** A ppm axis on which the gaps between regions are squeezed. A "place" is a position along it. */
class BrokenAxis {
  constructor({ ppm, regions }) {
    const covered = regions.reduce((sum, { start, end }) => sum + ppm[end - 1] - ppm[start], 0);
    const widestGap = covered * Math.min(0.012, 0.15 / regions.length);
    this.places = new Float64Array(ppm.length);
    let removed = 0;
    this.pieces = regions.map(({ start, end }) => {
      if (start) removed += Math.max(ppm[start] - ppm[start - 1] - widestGap, 0);
      for (let i = start; i < end; i++) this.places[i] = ppm[i] - removed;
      return { low: this.places[start], high: this.places[end - 1], removed };
    });
    this.ppm = ppm;
    this.whole = [this.places[0], Math.max(this.places.at(-1), this.places[0] + 1e-3)];
  }

  static interpolate(value, from, to) {
    if (from.length < 2) return value;
    const i = clamp(indexAt(from, value), 1, from.length - 1);
    return linear(from[i - 1], from[i], to[i - 1], to[i])(clamp(value, from[0], from.at(-1)));
  }
  placeOf(ppm) { return BrokenAxis.interpolate(ppm, this.ppm, this.places); }
  ppmAt(place) { return BrokenAxis.interpolate(place, this.places, this.ppm); }
}

const FRAME = { left: 58, right: 10, top: 6, residual: 62, between: 12, axis: 22 };
const NARROWEST_PPM = 0.002;
const peakLabel = ({ name, detected }) => (detected ? name : `${name}?`);

class SpectrumPlot {
  /** `onpick` gets the result whose peak was clicked, or undefined. */
  constructor(curves, onpick) {
    Object.assign(this, { curves, onpick, axis: new BrokenAxis(curves), gain: 1 });
    this.range = this.axis.whole;
    this.tallestFirst = [...curves.multiplets].sort((a, b) => b.height - a.height);
    this.canvas = el("canvas.spectrum", { tabindex: 0, role: "img", "aria-label": "The spectrum and its fit" });
    this.readout = el("p.note.readout");
    this.chosenKey = el("span");
    this.ends = ["Left end in ppm", "Right end in ppm"].map((label) =>
      el("input", { type: "number", step: "any", "aria-label": label, onchange: () => this.zoomToTyped() }));
    this.element = el("section", null, this.controls(), this.canvas, this.legend(), this.readout);
    this.listen();
    this.describe();
    new ResizeObserver(() => this.draw()).observe(this.canvas);
  }

  controls() {
    return el("div.bar.controls", null,
      button("Zoom in", "Key: +", () => this.zoomBy(0.5)),
      button("Zoom out", "Key: −", () => this.zoomBy(2)),
      button("Taller", "Key: ↑", () => this.amplify(2)),
      button("Shorter", "Key: ↓", () => this.amplify(0.5)),
      button("Reset", "Key: 0, or double-click the plot", () => this.reset()),
      el("span.push", null, this.ends[0], " to ", this.ends[1], " ppm"));
  }

  legend() {
    const names = ["data", "metabolites", "wavelets", "residual"];
    const shown = this.curves.ppm.length, all = this.curves.points;
    return el("div.bar", null, names.map((name) => legendKey(COLOURS[name], name)), this.chosenKey,
      shown < all && el("span.note.push", null, `Thinned to ${shown.toLocaleString("en")} of ${counted(all, "point", "points")}`));
  }

  get span() { return this.range[1] - this.range[0]; }

  setRange(low, high) {
    const [first, last] = this.axis.whole;
    const span = Math.min(Math.max(high - low, NARROWEST_PPM), last - first);
    const start = clamp((low + high - span) / 2, first, last - span);
    this.range = [start, start + span];
    this.draw();
  }
  zoomToPpm(a, b) { this.setRange(this.axis.placeOf(Math.min(a, b)), this.axis.placeOf(Math.max(a, b))); }
  zoomToTyped() {
    const ends = this.ends.map((input) => input.valueAsNumber);
    if (ends.every(Number.isFinite)) this.zoomToPpm(...ends);
    else this.draw();
  }
  zoomBy(factor, centre = this.range[0] + this.span / 2) {
    if (factor > 1 || this.span > NARROWEST_PPM * 1.001) {
      this.setRange(...this.range.map((end) => centre + (end - centre) * factor));
    }
  }
  panBy(distance) { this.setRange(...this.range.map((end) => end + distance)); }
  amplify(factor) {
    this.gain = clamp(this.gain * factor, 1, 2 ** 16);
    this.draw();
  }
  reset() {
    this.gain = 1;
    this.setRange(...this.axis.whole);
  }

  /** Shade one metabolite, or none. */
  choose(result) {
    this.chosen = result && { result, curve: metaboliteCurve(this.curves, result) };
    this.chosenKey.replaceChildren(result ? legendKey(COLOURS.chosen, result.name) : "");
    this.draw();
  }
  showMultiplet({ low, high }) {
    this.gain = 1;
    this.zoomToPpm(low - (high - low) / 2, high + (high - low) / 2);
  }

  placeAt(event) {
    const box = this.canvas.getBoundingClientRect(), [low, high] = this.range;
    return clamp(linear(box.left + FRAME.left, box.right - FRAME.right, high, low)(event.clientX), low, high);
  }

  /** The metabolite that gives most of the fitted signal at a place. */
  resultAt(place) {
    const i = indexAt(this.axis.places, place);
    let best, most = 0;
    for (const { result, curve, first, height } of this.tallestFirst) {
      const value = curve[i - first];
      if (value > most && value > 0.03 * height) [best, most] = [result, value];
    }
    return best;
  }

  describe(place) {
    this.readout.textContent = place === undefined
      ? "Drag to zoom, Shift-drag to pan, Ctrl-scroll to zoom, double-click to reset. Grey bands are gaps between regions."
      : [`${this.axis.ppmAt(place).toFixed(4)} ppm`, ...present([this.resultAt(place)]).map(peakLabel)].join(" · ");
  }

  listen() {
    const on = (name, handler) => this.canvas.addEventListener(name, handler, { passive: false });
    on("pointerdown", (event) => {
      if (event.button) return;
      this.canvas.setPointerCapture(event.pointerId);
      this.drag = { pixel: event.clientX, from: this.placeAt(event), pans: event.shiftKey };
    });
    on("pointermove", (event) => {
      const place = this.placeAt(event), drag = this.drag;
      this.describe(place);
      if (drag?.pans) this.panBy(drag.from - place);
      else if (drag) {
        drag.to = Math.abs(event.clientX - drag.pixel) > 4 ? place : undefined;
        this.draw();
      }
    });
    on("pointerup", () => {
      const drag = this.drag;
      this.drag = null;
      if (!drag || drag.pans) return;
      if (drag.to === undefined) this.onpick(this.resultAt(drag.from));
      else this.setRange(Math.min(drag.from, drag.to), Math.max(drag.from, drag.to));
    });
    on("pointercancel", () => { this.drag = null; this.draw(); });
    on("pointerleave", () => this.describe());
    on("dblclick", () => this.reset());
    on("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoomBy(Math.exp(clamp(event.deltaY, -40, 40) / 100), this.placeAt(event));
    });
    const keys = {
      "+": () => this.zoomBy(0.5), "=": () => this.zoomBy(0.5), "-": () => this.zoomBy(2), 0: () => this.reset(),
      ArrowLeft: () => this.panBy(this.span / 5), ArrowRight: () => this.panBy(-this.span / 5),
      ArrowUp: () => this.amplify(2), ArrowDown: () => this.amplify(0.5),
    };
    on("keydown", (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas, [low, high] = this.range;
    if (!width) return;
    [high, low].forEach((end, i) => { this.ends[i].value = this.axis.ppmAt(end).toFixed(3); });
    const context = freshContext(this.canvas, width, height);
    const left = FRAME.left, right = width - FRAME.right, floor = height - FRAME.axis;
    const across = linear(high, low, left, right);
    const runs = runsBetween(this.curves.regions, this.axis.places, low, high);
    const scene = { context, left, right, across, runs, x: (i) => across(this.axis.places[i]) };
    const shade = (colour, from, to) => clipped(context, left, 0, right - left, floor, () =>
      fillBox(context, colour, across(from), FRAME.top, across(to) - across(from), floor));
    this.axis.pieces.slice(1).forEach((piece, i) => shade(COLOURS.wash, piece.low, this.axis.pieces[i].high));
    this.drawSignal(scene, FRAME.top, floor - FRAME.residual - FRAME.between);
    this.drawResidual(scene, floor - FRAME.residual, floor);
    this.drawPpmAxis(scene, floor);
    if (this.drag?.to !== undefined) shade(`${COLOURS.metabolites}26`, this.drag.from, this.drag.to);
  }

  drawSignal(scene, top, bottom) {
    const { context, left, right, runs, x } = scene, { data, fitted, wavelets } = this.curves;
    const [lowest, highest] = extent(runs, data, fitted, wavelets);
    const ceiling = (Math.max(highest, -lowest / 10) || 1) / this.gain;
    const floor = clamp(lowest, this.gain > 1 ? -ceiling / 5 : -Infinity, 0) - 0.02 * ceiling;
    const up = linear(floor, 1.09 * ceiling, bottom, top);
    for (const tick of ticksBetween(floor, 1.07 * ceiling, roundStep((ceiling - floor) / 6))) {
      fillBox(context, COLOURS.wash, left, Math.round(up(tick)), right - left, 1);
      drawText(context, formatNumber(tick, 2), left - 6, up(tick), "right");
    }
    clipped(context, left, top, right - left, bottom - top, () => {
      fillRuns(context, runs, x, (i) => up(fitted[i]), up(0), `${COLOURS.metabolites}22`);
      if (this.chosen) fillRuns(context, runs, x, (i) => up(this.chosen.curve[i]), up(0), `${COLOURS.chosen}99`);
      strokeRuns(context, runs, x, (i) => up(data[i]), COLOURS.data, 1.3);
      strokeRuns(context, runs, x, (i) => up(wavelets[i]), COLOURS.wavelets);
      strokeRuns(context, runs, x, (i) => up(fitted[i]), COLOURS.metabolites);
    });
    this.drawNames(scene, up, top, bottom);
  }

  /** Name the multiplets, the chosen metabolite's and the tallest first, wherever there is room. */
  drawNames({ context, left, right, across }, up, top, bottom) {
    const isChosen = (multiplet) => multiplet.result === this.chosen?.result;
    const taken = [];
    const peakOver = (from, to) => {
      const back = linear(left, right, this.range[1], this.range[0]);
      return up(extent(runsBetween(this.curves.regions, this.axis.places, back(to), back(from)), this.curves.data)[1]);
    };
    for (const multiplet of [...this.curves.multiplets.filter(isChosen), ...this.tallestFirst]) {
      const centre = across(this.axis.placeOf(multiplet.position)), name = peakLabel(multiplet.result);
      const tall = up(0) - up(multiplet.height);
      if (centre < left || centre > right || (tall < 6 && !isChosen(multiplet))) continue;
      const half = context.measureText(name).width / 2 + 3, x = clamp(centre, left + half, right - half);
      const y = clamp(peakOver(x - half, x + half) - 9, top + 7, bottom - 7);
      const crowded = taken.some((other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 14);
      if (crowded || x - half < left) continue;
      taken.push({ x, y, half });
      const own = peakOver(centre - 3, centre + 3);
      if (own - y > 24) fillBox(context, `${COLOURS.rule}aa`, Math.round(centre), y + 7, 1, own - y - 11);
      fillBox(context, "#ffffffcc", x - half, y - 6, 2 * half, 12);
      drawText(context, name, x, y, "center", isChosen(multiplet) ? COLOURS.chosen : COLOURS.text);
    }
  }

  drawResidual({ context, left, right, runs, x }, top, bottom) {
    const residual = this.curves.residual, [lowest, highest] = extent(runs, residual);
    const reach = Math.max(-lowest, highest) || 1, up = linear(-1.1 * reach, 1.1 * reach, bottom, top);
    fillBox(context, COLOURS.rule, left, top, right - left, 1);
    for (const tick of [-0.8 * reach, 0, 0.8 * reach]) {
      const value = Number(tick.toPrecision(1));
      drawText(context, formatNumber(value, 1), left - 6, up(value), "right");
    }
    clipped(context, left, top, right - left, bottom - top, () =>
      strokeRuns(context, runs, x, (i) => up(residual[i]), COLOURS.residual));
  }

  drawPpmAxis({ context, left, right, across }, floor) {
    fillBox(context, COLOURS.rule, left, floor, right - left, 1);
    drawText(context, "ppm", left - 22, floor + 12, "right");
    const step = roundStep((this.span * 52) / Math.max(right - left, 52)), labelled = [];
    const candidates = this.axis.pieces.flatMap(({ low, high, removed }) => {
      const from = Math.max(low, this.range[0]) + removed, to = Math.min(high, this.range[1]) + removed;
      const ticks = ticksBetween(from, to, step).map((ppm) => ({ ppm, removed, step, rank: 1 }));
      if (ticks.length > 1 || to < from) return ticks;
      // A narrow region is labelled in its middle, where it is clear of its neighbours' labels.
      const fine = roundStep((to - from) / 4 || step);
      const isSliver = across(from - removed) - across(to - removed) < 24;
      return [{ ppm: Math.round((from + to) / 2 / fine) * fine, removed, step: fine, rank: isSliver ? 2 : 0 }];
    });
    for (const tick of candidates.sort((a, b) => a.rank - b.rank)) {
      const x = across(tick.ppm - tick.removed);
      if (x > right - 4 || labelled.some((other) => Math.abs(other - x) < 36)) continue;
      labelled.push(x);
      drawTick(context, formatPpm(tick.ppm, tick.step), x, floor);
    }
  }
}
