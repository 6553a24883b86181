// Drawing that all the plots share.

const COLOURS = {
  data: "#1c2530", metabolites: "#0b72c4", wavelets: "#e08a00", residual: "#7b8794", chosen: "#00996b",
  rest: "#a9795a", text: "#5d6976", rule: "#c5cdd6", wash: "#eef1f4", stray: "#d9480f", rival: "#9c36b5",
};

/** Clear a canvas and give its context, in CSS pixels and sharp on any screen. */
function freshContext(canvas, width, height) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.font = "11px system-ui, Helvetica, Arial, sans-serif";
  context.lineJoin = "round";
  return context;
}

const linear = (from, to, start, end) => (value) => start + ((value - from) / (to - from || 1)) * (end - start);

/** The first index in rising `values` whose value is at least `value`. */
function indexAt(values, value) {
  let low = 0, high = values.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The index ranges to draw between two positions: one for each region, so that no line crosses a gap. */
function runsBetween(regions, positions, low, high) {
  const first = indexAt(positions, low) - 1, last = indexAt(positions, high) + 1;
  return regions
    .map(({ start, end }) => ({ start: Math.max(start, first), end: Math.min(end, last) }))
    .filter(({ start, end }) => end > start);
}

function extent(runs, ...series) {
  let low = Infinity, high = -Infinity;
  for (const values of series) {
    for (const { start, end } of runs) {
      for (let i = start; i < end; i++) {
        if (values[i] < low) low = values[i];
        if (values[i] > high) high = values[i];
      }
    }
  }
  return low <= high ? [low, high] : [0, 0];
}

/** The smallest of 1, 2 or 5 times a power of ten that is at least `least`. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least * (1 - 1e-9));
}

function ticksBetween(low, high, step) {
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count > 0 ? count : 0 }, (_, i) => (first + i) * step || 0);
}

function formatPpm(ppm, step) {
  const decimals = clamp(Math.ceil(-Math.log10(step) - 1e-9), 1, 6);
  return (Math.round(ppm / step) * step || 0).toFixed(decimals);
}

/** Add one run to the path. Points that share half a pixel are reduced to their extremes. */
function tracePath(context, { start, end }, x, y) {
  for (let i = start; i < end; ) {
    const left = x(i), first = y(i);
    let low = first, high = first, last = first;
    for (i++; i < end && Math.abs(x(i) - left) < 0.5; i++) {
      last = y(i);
      low = Math.min(low, last);
      high = Math.max(high, last);
    }
    context.lineTo(left, first);
    if (high > low) for (const level of [low, high, last]) context.lineTo(left, level);
  }
}

function strokeRuns(context, runs, x, y, colour, width = 1) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  for (const run of runs) {
    context.beginPath();
    tracePath(context, run, x, y);
    context.stroke();
  }
}

function fillRuns(context, runs, x, y, floor, colour) {
  context.fillStyle = colour;
  for (const run of runs) {
    context.beginPath();
    context.moveTo(x(run.start), floor);
    tracePath(context, run, x, y);
    context.lineTo(x(run.end - 1), floor);
    context.fill();
  }
}

function fillBox(context, colour, left, top, width, height) {
  context.fillStyle = colour;
  context.fillRect(left, top, width, height);
}

function drawText(context, text, x, y, align = "center", colour = COLOURS.text) {
  Object.assign(context, { fillStyle: colour, textAlign: align, textBaseline: "middle" });
  context.fillText(text, x, y);
}

function drawTick(context, text, x, y) {
  fillBox(context, COLOURS.rule, Math.round(x), y, 1, 4);
  drawText(context, text, x, y + 12);
}

function clipped(context, left, top, width, height, draw) {
  context.save();
  context.beginPath();
  context.rect(left, top, width, height);
  context.clip();
  draw();
  context.restore();
}

/** Canvases that wait to be drawn until they near the screen, or the page is printed. */
const waiting = {
  jobs: new Map(),
  observer: new IntersectionObserver(
    (entries) => entries.forEach((entry) => entry.isIntersecting && waiting.draw(entry.target)),
    { rootMargin: "600px" },
  ),
  draw(canvas) {
    this.jobs.get(canvas)?.();
    this.jobs.delete(canvas);
    this.observer.unobserve(canvas);
  },
  /** Forget those that have left the page. */
  clear(old) {
    for (const canvas of old.querySelectorAll("canvas")) {
      this.jobs.delete(canvas);
      this.observer.unobserve(canvas);
    }
  },
};
addEventListener("beforeprint", () => [...waiting.jobs.keys()].forEach((canvas) => waiting.draw(canvas)));

function lazyCanvas(width, height, label, draw) {
  const style = `width:${width}px;height:${height}px`;
  const canvas = el("canvas", { width: 1, height: 1, style, role: "img", "aria-label": label });
  waiting.jobs.set(canvas, () => draw(freshContext(canvas, width, height), width, height));
  waiting.observer.observe(canvas);
  return canvas;
}
