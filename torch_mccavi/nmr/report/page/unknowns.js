// The peaks that no listed compound explains, each with those that vary with it and the library's candidates.

const unknownsState = { table: {}, candidate: null, patterns: new Map() };
/** The mean signal has lost most of so broad a line to its baseline. */
const BROAD_HZ = 10;
const splitCell = (cell) => cell.split("|").filter(Boolean);

/** The mean unexplained signal between two positions. */
function meanBetween(low, high) {
  const [start, step] = unknowns.axis, first = Math.max(Math.ceil((low - start) / step), 0);
  const values = unknowns.mean.slice(first, Math.max(Math.floor((high - start) / step), 0));
  return { ppm: values.map((_, i) => start + (first + i) * step), values, runs: [{ start: 0, end: values.length }] };
}

/** A library multiplet's signal at `ppm`, with lines as wide as the mean signal's. */
function patternAt([position, extraWidth, lines], ppm) {
  const hz = (ppm - position) * unknowns.placing[0], halfWidth = 1 + extraWidth / 2;
  return lines.reduce((sum, [offset, area]) => sum + (area * halfWidth) / (halfWidth ** 2 + (hz - offset) ** 2), 0);
}

/** The candidate is scaled once, on the unknown in hand, so that its other multiplets show what must be there. */
function scaledPattern(pattern, row) {
  const reach = row.hz / unknowns.placing[0] / 2, nearest = [...pattern].sort((a, b) => Math.abs(a[0] - row.ppm) - Math.abs(b[0] - row.ppm))[0];
  const around = (centre) => meanBetween(centre - reach, centre + reach);
  const tallest = Math.max(...ticksBetween(nearest[0] - 0.05, nearest[0] + 0.05, 0.0003).map((ppm) => patternAt(nearest, ppm)));
  const scale = Math.max(...around(row.ppm).values, 1) / tallest;
  return (ppm) => scale * pattern.reduce((sum, multiplet) => sum + patternAt(multiplet, ppm), 0);
}

function meanPlot(label, centre, { own, candidate, width = 255, height = 130 }) {
  const half = own ? own.hz / unknowns.placing[0] / 2 : 0, reach = Math.max(0.035, half + 0.015), [low, high] = [centre - reach, centre + reach];
  const { ppm, values, runs } = meanBetween(low, high), drawn = candidate && ppm.map(candidate);
  const core = own ? runsBetween(runs, ppm, centre - half, centre + half) : runs;
  const needed = Math.max(own || !drawn ? extent(core, values)[1] : 0, drawn ? extent(runs, drawn)[1] : 0, 1);
  return lazyCanvas(width, height, label, (context) => {
    const floor = height - 20, across = linear(high, low, 0, width), up = linear(0, 1.08 * clamp(extent(runs, values)[1], needed, 2 * needed), floor - 1, 0);
    const x = (i) => across(ppm[i]);
    clipped(context, 0, 0, width, floor, () => {
      if (own) fillRuns(context, core, x, (i) => up(values[i]), floor, `${COLOURS.wavelets}55`);
      strokeRuns(context, runs, x, (i) => up(values[i]), COLOURS.data, 1.2);
      if (drawn) strokeRuns(context, runs, x, (i) => up(drawn[i]), COLOURS.rival, 1.5);
    });
    drawPpmAxis(context, across, low, high, floor, width);
  });
}

/** How a linked signal and the unknown in hand go from spectrum to spectrum, the latter rising. */
function coursePlot(name, own, other) {
  const order = [...own.keys()].sort((a, b) => own[a] - own[b]), runs = [{ start: 0, end: order.length }], [width, height] = [255, 40];
  const relative = (values) => { const total = values.reduce((a, b) => a + b, 0) || 1; return order.map((i) => values[i] / total); };
  const series = [relative(own), relative(other)];
  return lazyCanvas(width, height, `The areas of ${name}`, (context) => {
    const across = linear(0, order.length - 1, 2, width - 2), up = linear(...extent(runs, ...series), height - 3, 3);
    fillBox(context, COLOURS.wash, 0, 0, width, height);
    series.forEach((values, k) => strokeRuns(context, runs, across, (i) => up(values[i]), k ? COLOURS.data : COLOURS.wavelets, 1.4));
  });
}

/** By falling ppm, without those that a neighbour's plot shows. */
const apart = (positions) => positions.sort((a, b) => b - a).reduce((kept, ppm) => (kept.at(-1) - ppm < 0.02 ? kept : [...kept, ppm]), []);

function unknownDetail(row, redraw) {
  const patterns = new Map([...unknowns.patterns, ...unknownsState.patterns]), courses = new Map(unknowns.courses);
  const name = unknownsState.candidate, pattern = patterns.get(name), candidate = pattern && scaledPattern(pattern, row);
  const pick = (chosen) => { unknownsState.candidate = chosen; redraw(); };
  const choices = [...new Set(present([splitCell(row.candidates), name]))].map((each) =>
    el("button", { type: "button", "aria-pressed": String(each === name), onclick: () => pick(each === name ? null : each) }, each));
  const linked = splitCell(row.linked).map((other) => {
    const index = unknowns.rows.findIndex(({ unknown }) => unknown === other), own = unknowns.rows[index];
    return el("div.card", null,
      el("div.bar", null, el("h3", null, link(own ? `#unknowns/${index + 1}` : metaboliteNamed(other)?.target, other)), note(own ? own.pattern : "a listed compound")),
      own && meanPlot(other, own.ppm, { own, candidate, height: 110 }), courses.has(other) && coursePlot(other, courses.get(row.unknown), courses.get(other)));
  });
  const facts = [row.pattern === "br" ? "broad, as the peaks of lipids and proteins are" : row.pattern, row.j_hz && `J ${splitCell(row.j_hz).join(", ")} Hz`, `in ${asPercent(row.detected)} of the samples`];
  return [
    el("div.bar", null, el("h2", null, row.unknown), note(facts.filter(Boolean).join(" · ")), el("span.push"),
      legendKey(COLOURS.data, "what the listed compounds leave, averaged"), legendKey(COLOURS.rival, "candidate")),
    meanPlot(row.unknown, row.ppm, { own: row, candidate, width: 800, height: 170 }),
    el("div.bar", null, el("h3", null, "Candidates"), choices.length ? choices : note("None found."), editor?.naming(name, pick)),
    pattern && [note(`Every sharp multiplet of ${name}, at this peak's amount. Each should have a peak under it, unless a listed compound covers it.`),
      el("div.cards.candidate", null, apart(pattern.filter(([, extraWidth]) => extraWidth < BROAD_HZ).map(([position]) => position)).map((position) => meanPlot(`${name} at ${position}`, position, { candidate, width: 195, height: 110 })))],
    el("div.bar", null, el("h3", null, "Rises and falls with"),
      note(linked.length ? `The strips go through the spectra by the area of ${row.unknown}, in orange.` : "Nothing, or there are too few spectra to tell.")),
    el("div.cards.linked", null, linked),
  ];
}

function unknownsView() {
  const { rows } = unknowns, detail = el("section.unknown"), go = (row) => { if (row) location.hash = `#unknowns/${rows.indexOf(row) + 1}`; };
  let current;
  const columns = [
    { ...textColumn("Peak", (row) => row.unknown), hint: "Named by its ppm" },
    textColumn("", (row) => row.pattern),
    { ...numberColumn("Area", (row) => row.median_area), hint: "The median, in intensity × ppm" },
    textColumn("Candidates", (row) => splitCell(row.candidates).join(", ")),
  ];
  const table = new Table(columns, rows, { state: unknownsState.table, filter: "Filter the unknowns", decorate: (line, row) => line.addEventListener("click", () => go(row)) });
  const redraw = () => { waiting.clear(detail); keepingFocus(() => detail.replaceChildren(...present(unknownDetail(current, redraw)))); };
  const built = unknowns;
  return {
    content: el("div.unknown-view", null, el("section.unknowns", null, tableWithBar(table, el("h2", null, counted(rows.length, "unknown peak", "unknown peaks")))), detail),
    focus(number) {
      current = rows[number - 1] ?? rows[0];
      unknownsState.candidate = splitCell(current.candidates)[0];
      table.choose(current);
      redraw();
    },
    press(key) {
      const by = { ArrowDown: 1, ArrowUp: -1 }[key];
      if (by) go(table.rows[table.rows.indexOf(current) + by]);
      return Boolean(by);
    },
    isCurrent: () => unknowns === built,
  };
}
