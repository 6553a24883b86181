// Scatter plots of the spectra, coloured by a column of the sample sheet.

// Okabe and Ito's colours, which most colour-blind readers can tell apart, and then some more.
const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#7b52ab", "#8c6d31", "#b5bd00"];
const NO_COLOUR = "#aab3bd";

/** Each column that tells the spectra apart, as its title and its value in a spectrum. */
function sheetColumns() {
  const headings = new Set(spectra.flatMap(({ sample }) => sample.other.map(([heading]) => heading)));
  return [
    ["Group", groupOf],
    ...[...headings].map((heading) => [heading, ({ sample }) => sample.other.find(([own]) => own === heading)?.[1]]),
    ["QC or not", ({ sample }) => (sample.is_qc ? "QC" : "sample")],
    ["Replicate of", ({ sample }) => sample.replicate_of],
    ["Sample", ({ sample }) => sample.name],
    ["Run order", runRanks()],
    ["Dilution", ({ sample }) => sample.dilution],
    ["pH, measured", ({ sample }) => sample.ph],
    ["pH, estimated", ({ facts }) => facts.ph],
  ].filter(([, value]) => new Set(spectra.map((spectrum) => value(spectrum) ?? "")).size > 1);
}

/** The run order may be a date, so it is shown as a count from 1. */
function runRanks() {
  const distinct = [...new Set(present(spectra.map(({ sample }) => sample.run_order)))].sort((a, b) => a - b);
  const ranks = new Map(distinct.map((order, place) => [order, place + 1]));
  return ({ sample }) => ranks.get(sample.run_order);
}

/** Many different numbers get a scale, and anything else a colour each. */
function colouring(column) {
  const value = (spectrum) => String(column?.[1](spectrum) ?? ""), asNumber = (text) => Number(text.replace(",", "."));
  const labels = [...new Set(spectra.map(value))].filter(Boolean).sort(textOrder), numbers = labels.map(asNumber);
  const key = (colour, label) => el("span.key.dot", { style: `--colour:${colour}` }, label);
  if (labels.length > PALETTE.length && numbers.every(Number.isFinite)) {
    const ends = extent([{ start: 0, end: numbers.length }], numbers), share = linear(...ends, 0, 1);
    const colour = (number) => `hsl(${260 - 215 * share(number)} 75% ${30 + 20 * share(number)}%)`;
    return {
      of: (spectrum) => (value(spectrum) ? colour(asNumber(value(spectrum))) : NO_COLOUR),
      legend: [ends[0], (ends[0] + ends[1]) / 2, ends[1]].map((number) => key(colour(number), formatNumber(number))),
    };
  }
  const colours = new Map(labels.map((label, place) => [label, PALETTE[place % PALETTE.length]]));
  return {
    of: (spectrum) => colours.get(value(spectrum)) ?? (column ? NO_COLOUR : PALETTE[0]),
    legend: [...colours].slice(0, 100).map(([label, colour]) => key(colour, label)),
  };
}

/** `points` have `x`, `y`, a `spectrum` and a `target`. A QC is a ring. */
function scatter(points, [xTitle, yTitle], colours, { width = 406, height = 190, yFormat, yHolds = [], named = false } = {}) {
  const left = 58, floor = height - 32, all = [{ start: 0, end: points.length }];
  const axis = (values, holds, start, end, count) => {
    const [lowest, highest] = extent(all, values), low = Math.min(lowest, ...holds), high = Math.max(highest, ...holds);
    const margin = 0.05 * (high - low) || 1, step = roundStep((high - low || 1) / count);
    return [linear(low - margin, high + margin, start, end), ticksBetween(low - margin, high + margin, step)];
  };
  const [across, xTicks] = axis(points.map(({ x }) => x), [], left, width - 6, 7), [up, yTicks] = axis(points.map(({ y }) => y), yHolds, floor, 6, 5);
  const text = (x, y, words, anchor = "middle", transform) => el("svg:text", { x, y, "text-anchor": anchor, transform }, words);
  const short = (tick) => String(Number(tick.toPrecision(6)));
  return el("svg:svg.scatter", { viewBox: `0 0 ${width} ${height}`, style: `max-width:${width}px`, role: "group", "aria-label": `${yTitle} against ${xTitle}` },
    xTicks.map((tick) => [el("svg:line", { x1: across(tick), x2: across(tick), y1: 0, y2: floor }), text(across(tick), floor + 13, short(tick))]),
    yTicks.map((tick) => [el("svg:line", { x1: left, x2: width, y1: up(tick), y2: up(tick) }), text(left - 4, up(tick) + 4, (yFormat ?? short)(tick), "end")]),
    text((left + width) / 2, height - 3, xTitle), text(-floor / 2, 10, yTitle, "middle", "rotate(-90)"),
    points.map(({ x, y, spectrum, target }) => el("svg:a", { href: target, tabindex: -1 },
      el("svg:circle", {
        cx: across(x), cy: up(y), r: points.length > 200 ? 2 : 3.5, "fill-opacity": spectrum.sample.is_qc ? 0 : 0.75,
        fill: colours.of(spectrum), stroke: colours.of(spectrum), "stroke-width": spectrum.sample.is_qc ? 1.8 : 0.5,
      }, el("svg:title", null, present([spectrum.name, groupOf(spectrum) || null]).join(" · "))),
      named && text(across(x) + (across(x) > width - 70 ? -6 : 6), up(y) + 4, spectrum.name.slice(0, 12), across(x) > width - 70 ? "end" : "start"))));
}
