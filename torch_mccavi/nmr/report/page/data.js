// The run's numbers, read at once, and each spectrum's curves, unpacked on demand (see packing.py).

const run = JSON.parse(document.querySelector("script.run").textContent);
/** Area per proton comes first. The page opens in the last, which is the most finished. */
const units = {
  index: run.units.length - 1,
  get label() { return run.units[this.index].symbol; },
  get suffix() { return /mM|mol/.test(this.label) ? ` ${this.label.split(",")[0]}` : ""; },
};

class Result {
  constructor(spectrum, index, [name, detected, probability, amounts, more]) {
    Object.assign(this, { spectrum, index, name, probability, detected: Boolean(detected) }, more);
    this.amounts = amounts.map(([mean, lower, upper, ...flags]) => ({ mean, lower, upper, flags }));
    this.area = this.amounts[0];
    this.measured = this.area.mean != null;
  }
  get amount() { return this.amounts[units.index]; }
  /** Its own flags, and those of the conversion to the unit shown. */
  get flags() { return units.index ? [...this.area.flags, ...this.amount.flags] : this.area.flags; }
  /** The number that stands for it: its mean, or its upper bound. */
  get value() { return this.detected ? this.amount.mean : this.amount.upper; }
  get target() { return `#spectrum/${this.spectrum.index + 1}/${this.index + 1}`; }
}

const countFlagged = (results) => results.filter((result) => result.flags.length).length;
const medianOf = (values) => {
  const sorted = [...values].sort((a, b) => a - b);
  return sorted.length ? (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2 : null;
};
const detectedValues = (results) => present(results.map((result) => result.detected && result.value)).sort((a, b) => a - b);
const countDetected = (results) => results.filter((result) => result.detected).length;

const spectra = Array.from(document.querySelectorAll("script.summary"), (element, index) => {
  const spectrum = { ...JSON.parse(element.textContent), index, packed: element.nextElementSibling };
  spectrum.results = spectrum.results.map((row, place) => new Result(spectrum, place, row));
  spectrum.largestFirst = spectrum.order.map((place) => spectrum.results[place]);
  spectrum.target = `#spectrum/${index + 1}`;
  return spectrum;
});
const allResults = spectra.flatMap((spectrum) => spectrum.largestFirst);

const metabolites = (() => {
  const byName = new Map();
  for (const result of allResults) {
    if (!byName.has(result.name)) byName.set(result.name, { name: result.name, results: [], multiplets: [] });
    result.metabolite = byName.get(result.name);
    result.metabolite.results.push(result);
  }
  for (const [name, multiplets] of run.positions) byName.get(name).multiplets = multiplets;
  for (const verdict of run.verdicts) byName.get(verdict.metabolite).verdict = verdict;
  const sorted = [...byName.values()].sort((a, b) => textOrder(a.name, b.name));
  return sorted.map((entry, index) => Object.assign(entry, { index, target: `#metabolite/${index + 1}` }));
})();

async function inflate(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** A function that takes the next `length` values from the byte planes. */
function levelReader(planes) {
  const count = planes.length / 4;
  let at = 0, level = 0;
  return (length, step, offset = 0) => {
    const values = new Float64Array(length);
    for (let i = 0; i < length; i++, at++) {
      const word = planes[at] | (planes[count + at] << 8) | (planes[2 * count + at] << 16) | (planes[3 * count + at] << 24);
      level += (word >>> 1) ^ -(word & 1);
      values[i] = offset + level * step;
    }
    return values;
  };
}

async function unpackCurves(spectrum) {
  const bytes = await inflate(spectrum.packed.textContent);
  const headerEnd = 4 + new DataView(bytes.buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(bytes.subarray(4, headerEnd)));
  const take = levelReader(bytes.subarray(headerEnd));
  const [ppm, fitted, wavelets, residual, ...shapes] = header.curves.map(([length, step]) => take(length, step));
  const traces = header.traces.scales.map(([low, step]) => take(header.traces.length, step, low));
  const multiplets = header.multiplets.map((row, index) => {
    const [metabolite, first, expected, position, low, high, bottom, top, baseline, width, areaRatio] = row;
    const result = spectrum.results[metabolite], curve = shapes[index];
    const height = curve.reduce((a, b) => Math.max(a, b), 0);
    return { result, first, curve, height, expected, position, low, high, bottom, top, baseline, width, areaRatio };
  });
  const edges = [0, ...header.regionStarts, ppm.length];
  return {
    ppm, fitted, wavelets, residual, multiplets,
    data: residual.map((value, i) => value + fitted[i] + wavelets[i]),
    regions: edges.slice(1).map((end, i) => ({ start: edges[i], end })),
    points: header.points,
    lineShape: header.lineShape,
    traces: { ...header.traces, noise: traces.pop(), amounts: traces },
  };
}

/** One metabolite's fitted signal at every point. */
function metaboliteCurve(curves, result) {
  const total = new Float64Array(curves.ppm.length);
  for (const multiplet of curves.multiplets) {
    if (multiplet.result === result) multiplet.curve.forEach((value, i) => { total[multiplet.first + i] += value; });
  }
  return total;
}
