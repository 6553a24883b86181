// The run's numbers (see parts.py), and each spectrum's curves, unpacked on demand (see packing.py).

/** `mccavi review` sets `editor`, which adds the controls that change the run, and fetches the curves. */
let editor = null;
let run = null, unknowns = null, decisions = [], spectra = [], metabolites = [], groups = [];
const parts = new Map();
/** In ppm, on each side of a multiplet: enough for its close-up. */
const USUAL_REACH = 0.12;
const source = {
  whole: (spectrum) => unpackCurves(spectrum, document.querySelector(`[data-part="spectrum/${spectrum.index}"] + .curves`).textContent),
  /** At least those within a `reach` of a result's multiplets. */
  around: ({ spectrum }) => source.whole(spectrum),
};

/** Area per proton comes first. The page opens in the last, which is the most finished. */
const units = {
  chosen: Infinity,
  get index() { return Math.min(this.chosen, run.units.length - 1); },
  get label() { return run.units[this.index].symbol; },
  get suffix() { return /mM|mol/.test(this.label) ? ` ${this.label.split(",")[0]}` : ""; },
};

class Result {
  constructor(spectrum, index, [name, detected, probability, amounts, { q, rival, byHand, judged }]) {
    this.spectrum = spectrum, this.index = index, this.name = name, this.probability = probability, this.detected = Boolean(detected);
    this.amounts = amounts, this.q = q, this.rival = rival, this.byHand = byHand, this.judged = judged, this.metabolite = null;
  }
  inUnit(index) {
    const [mean, lower, upper, ...flags] = this.amounts[index];
    return { mean, lower, upper, flags };
  }
  get area() { return this.inUnit(0); }
  get amount() { return this.inUnit(units.index); }
  get measured() { return this.amounts[0][0] != null; }
  /** Its own flags, and those of the conversion to the unit shown. */
  get flags() { return this.amounts[0].slice(3).concat(units.index ? this.amounts[units.index].slice(3) : []); }
  /** The number that stands for it: its mean, or its upper bound. */
  get value() { return this.amounts[units.index][this.detected ? 0 : 2]; }
  /** As in the tables: accepting a compound leaves its rejected values out. */
  get review() { return this.metabolite.judged === "rejected" ? "rejected" : this.judged ?? this.metabolite.judged; }
  get counts() { return this.detected && this.review !== "rejected"; }
  get target() { return `${this.metabolite.target}/${this.spectrum.index + 1}`; }
  get inSpectrum() { return `${this.spectrum.target}/${this.index + 1}`; }
}

const countFlagged = (results) => results.filter((result) => result.flags.length).length;
const medianOf = (values) => {
  const sorted = Float64Array.from(values).sort();
  return sorted.length ? (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2 : null;
};
const detectedValues = (results) => present(results.map((result) => result.counts && result.value)).sort((a, b) => a - b);
const countDetected = (results) => results.filter((result) => result.detected).length;
const groupOf = ({ sample }) => sample.group || (sample.is_qc ? "QC" : sample.is_blank ? "blank" : "");
const metaboliteNamed = (name) => metabolites.find((metabolite) => metabolite.name === name);

/** Take in new parts, of which null removes one, and link everything up again. */
function takeParts(changed) {
  for (const [name, part] of changed) {
    const [kind, number] = name.split("/");
    if (part && kind === "spectrum") {
      Object.assign(part, { index: Number(number), target: `#spectrum/${Number(number) + 1}` });
      part.results = part.results.map((row, place) => new Result(part, place, row));
      part.largestFirst = part.order.map((place) => part.results[place]);
    }
    parts.set(name, part);
  }
  const numbered = (kind) => {
    const found = [];
    while (parts.get(`${kind}/${found.length}`)) found.push(parts.get(`${kind}/${found.length}`));
    return found;
  };
  [run, unknowns, decisions] = [parts.get("run"), parts.get("unknowns"), parts.get("decisions") ?? []];
  spectra = run ? numbered("spectrum") : [];
  groups = [...new Set(spectra.map(groupOf))].filter(Boolean).sort(textOrder);
  const byName = new Map();
  for (const spectrum of spectra) {
    for (const result of spectrum.results) {
      if (!byName.has(result.name)) byName.set(result.name, { name: result.name, results: [], multiplets: [] });
      (result.metabolite = byName.get(result.name)).results.push(result);
    }
  }
  const set = (name, values) => Object.assign(byName.get(name) ?? {}, values);
  for (const [name, multiplets] of numbered("positions")) set(name, { multiplets });
  for (const verdict of run?.verdicts ?? []) set(verdict.metabolite, { verdict });
  for (const { action, metabolite, spectrum, undone } of decisions) {
    if (undone == null && spectrum == null && (action === "accept" || action === "reject")) set(metabolite, { judged: `${action}ed` });
  }
  metabolites = [...byName.values()].sort((a, b) => textOrder(a.name, b.name));
  metabolites.forEach((entry, index) => Object.assign(entry, { index, target: `#metabolite/${index + 1}` }));
}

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

async function unpackCurves(spectrum, packed) {
  const bytes = await inflate(packed);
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
    if (multiplet.result.name === result.name) multiplet.curve.forEach((value, i) => { total[multiplet.first + i] += value; });
  }
  return total;
}

const multipletsOf = (curves, name) => curves.multiplets.filter((multiplet) => multiplet.result.name === name);
