// The study: what each spectrum is, how well replicates agree, and amounts by group.

/** Above this, a CV is marked: the usual limit for a compound's repeatability over QCs. */
const HIGH_CV = 0.2;
const studyState = { spectra: {}, replicates: {}, groups: {}, values: {}, kind: 0 };

const fixed = (digits) => (value) => value?.toFixed(digits).replace(/^-(?=[0.]+$)/, "") ?? "–";

/** The title, the key in samples.csv and the format of each number about a whole spectrum. */
const MEASURES = [
  ["Scans", "scans", fixed(0)],
  ["Gain", "receiver_gain", formatNumber],
  ["Line width, Hz", "line_width_hz", fixed(2)],
  ["Signal/noise", "signal_to_noise", formatNumber],
  ["Offset, ppm", "offset_ppm", fixed(4)],
  ["Offset sd", "offset_sd_ppm", fixed(4)],
  ["pH, estimated", "ph", fixed(1)],
  ["Explained", "explained", asPercent],
  ["Quotient", "quotient", formatNumber],
];

const tableWithBar = (table, ...controls) => [el("div.bar", null, controls, table.search), table.element];

function sampleColumns(spectrumOf) {
  return present([
    spectra.some(({ name, sample }) => sample.name && sample.name !== name) && textColumn("Sample", (row) => spectrumOf(row).sample.name),
    groups.length > 0 && textColumn("Group", (row) => groupOf(spectrumOf(row))),
  ]);
}

function recordSection(spectrum) {
  const { sample, facts } = spectrum;
  const entries = [
    ["Sample", sample.name], ["Group", groupOf(spectrum)], ["Replicate of", sample.replicate_of],
    ["Share of the tube", sample.dilution && formatNumber(sample.dilution)],
    ["Run order", sample.run_order?.toString()], ["pH, measured", sample.ph?.toString()], ...sample.other,
    ["Source", facts.path], ["Title", facts.title], ["Pulse program", facts.pulse_program],
    ["Field", facts.mhz && `${facts.mhz.toFixed(2)} MHz`], ["From the FID", facts.processing],
    ...MEASURES.map(([title, key, format]) => [title, facts[key] != null && format(facts[key])]),
  ].filter(([, text]) => text);
  return entries.length > 0 && fold("section.record", "This spectrum", "How it was recorded and processed.", () =>
    el("dl.facts", null, entries.map(([title, text]) => [el("dt", null, title), el("dd", null, text)])));
}

const remarks = ({ facts, converged }) => [...facts.problems ?? [], ...facts.outlier ?? [], ...converged ? [] : ["not converged"]];

function outliersSection() {
  const columns = [
    nameColumn("Spectrum", (spectrum) => spectrum),
    ...sampleColumns((spectrum) => spectrum),
    spectra.some((spectrum) => remarks(spectrum).length) && { title: "Remarks", key: (spectrum) => remarks(spectrum).join() || null, cell: (spectrum) => flagChips(remarks(spectrum)) },
    numberColumn("Detected", (row) => countDetected(row.results), String),
    numberColumn("Flagged", (row) => countFlagged(row.results), String),
    new Set(spectra.map(({ facts }) => facts.pulse_program)).size > 1 && textColumn("Pulse program", ({ facts }) => facts.pulse_program),
    ...MEASURES.filter(([, key]) => spectra.some(({ facts }) => facts[key] != null))
      .map(([title, key, format]) => numberColumn(title, ({ facts }) => facts[key], format)),
    spectra.some(({ sample }) => sample.run_order != null) && numberColumn("Run order", ({ sample }) => sample.run_order, (order) => order ?? "–"),
    ...[...new Set(spectra.flatMap(({ sample }) => sample.other.map(([heading]) => heading)))]
      .map((heading) => textColumn(heading, ({ sample }) => new Map(sample.other).get(heading))),
  ];
  const rows = [...spectra].sort((a, b) => remarks(b).length - remarks(a).length);
  const count = rows.filter((spectrum) => remarks(spectrum).length).length;
  return tableWithBar(new Table(columns, rows, { state: studyState.spectra, filter: "Filter the spectra" }),
    count > 0 && note(`${count} of ${spectra.length} with a remark, listed first. None is left out of the results.`));
}

function replicatesSection() {
  const MOST_SETS_SHOWN = 8, byName = new Map(metabolites.map((metabolite) => [metabolite.name, { ...metabolite, sets: new Map() }]));
  for (const [set, name, count, detected, cv] of run.repeatability) byName.get(name)?.sets.set(set, { count, detected, cv });
  const sizes = new Map(run.repeatability.map(([set, , count]) => [set, count]));
  const rows = [...byName.values()].filter(({ sets }) => [...sets.values()].some(({ detected }) => detected)).map((row) => {
    const own = [...row.sets.values()], total = (key) => own.reduce((sum, set) => sum + set[key], 0);
    return { ...row, cv: medianOf(present(own.map(({ cv }) => cv))), found: total("detected") / total("count") };
  }).sort((a, b) => b.found - a.found || (a.cv ?? Infinity) - (b.cv ?? Infinity));
  const marked = (cv) => (cv > HIGH_CV ? flagChips([asPercent(cv)]) : asPercent(cv));
  const setColumn = ([set, size]) => ({
    ...numberColumn(`${set} (${size})`, (row) => row.sets.get(set).cv),
    cell: (row) => { const { cv, detected } = row.sets.get(set); return [marked(cv), detected > 0 && detected < size && note(` in ${detected}`)]; },
  });
  const largest = [...sizes].sort((a, b) => b[1] - a[1]).slice(0, MOST_SETS_SHOWN);
  const columns = [
    nameColumn("Compound", (row) => row),
    numberColumn("Detected", (row) => row.found, asPercent),
    sizes.size > 1 && numberColumn(`Median CV of ${sizes.size} sets`, (row) => row.cv, marked),
    ...largest.map(setColumn),
  ];
  return tableWithBar(new Table(columns, rows, { state: studyState.replicates, filter: "Filter the CVs" }),
    note(`Of the detected values, in: ${run.units.at(-1).label}. Marked above ${asPercent(HIGH_CV)}.`));
}

const inGroup = (results, group) => results.filter((result) => groupOf(result.spectrum) === group);

function variation(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  return values.length > 2 ? Math.sqrt(values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / (values.length - 1)) / mean : null;
}

function groupsSection() {
  const rows = metabolites.filter(({ results }) => countDetected(results)).map((metabolite) => ({
    ...metabolite,
    cells: groups.map((group) => {
      const results = inGroup(metabolite.results, group), values = detectedValues(results);
      return { median: medianOf(values), cv: variation(values), detected: values.length, count: results.length };
    }),
  }));
  const groupColumn = (group, index) => ({
    ...numberColumn(`${group} (${spectra.filter((spectrum) => groupOf(spectrum) === group).length})`, (row) => row.cells[index].median),
    cell: (row) => {
      const { median, cv, detected, count } = row.cells[index];
      return [formatNumber(median), cv != null && note(` ±${asPercent(cv)}`), detected > 0 && detected < count && note(` in ${detected}`)];
    },
  });
  return tableWithBar(new Table([nameColumn("Compound", (row) => row), ...groups.map(groupColumn)], rows, { state: studyState.groups, filter: "Filter the amounts" }),
    note(`The median and CV of the detected values, in: ${run.units[units.index].label}.`));
}

function drawGroups(context, width, height, results) {
  const left = 60, floor = height - 22, shown = results.filter((result) => result.value != null && result.review !== "rejected");
  const top = shown.reduce((most, result) => Math.max(most, result.value), 0) || 1, up = linear(0, 1.05 * top, floor, 4);
  for (const tick of ticksBetween(0, 1.05 * top, roundStep(top / 5))) {
    fillBox(context, COLOURS.wash, left, up(tick), width - left, 1);
    drawText(context, formatNumber(tick, 2), left - 6, up(tick), "right");
  }
  const slot = (width - left) / groups.length;
  groups.forEach((group, index) => {
    const middle = left + (index + 0.5) * slot, own = inGroup(shown, group), median = medianOf(detectedValues(own));
    clipped(context, middle - slot / 2 + 2, floor, slot - 4, 22, () => drawText(context, group, middle, floor + 13));
    if (median != null) fillBox(context, COLOURS.data, middle - 0.35 * slot, up(median) - 1, 0.7 * slot, 2);
    own.forEach((result, place) => {
      context.beginPath();
      context.arc(middle + ((place + 0.5) / own.length - 0.5) * 0.6 * slot, up(result.value), 3, 0, 2 * Math.PI);
      context.fillStyle = context.strokeStyle = result.flags.length ? COLOURS.stray : COLOURS.metabolites;
      if (result.detected) context.fill();
      else context.stroke();
    });
  });
}

function groupPlot({ name, results }) {
  return el("div.scroll", null, lazyCanvas(Math.min(60 + 130 * groups.length, 4000), 220, `${name} by group`, (...surface) => drawGroups(...surface, results)));
}

const RESULT_KINDS = [
  ["All values", () => true],
  ["Flagged", (result) => result.flags.length > 0],
  ["Detected, with no flag", (result) => result.detected && !result.flags.length],
  ["Not detected", (result) => result.measured && !result.detected],
];

function valuesSection() {
  const all = spectra.flatMap((spectrum) => spectrum.largestFirst), matching = () => all.filter(RESULT_KINDS[studyState.kind][1]);
  const columns = [nameColumn("Spectrum", (result) => result.spectrum, (result) => `${result.inSpectrum}/0`),
    nameColumn("Compound", (result) => result), ...amountColumns(all), flagsColumn];
  const table = new Table(columns, matching(), { state: studyState.values, filter: "Filter the values" });
  return tableWithBar(table, dropdown("Kind of value", RESULT_KINDS.map(([label]) => label), studyState.kind, (kind) => {
    studyState.kind = kind;
    table.setRows(matching());
  }));
}

function studyView() {
  return [
    fold("section.outliers", "Spectra", "Quality, and the sample sheet.", outliersSection, true),
    run.repeatability.length > 0 && fold("section.replicates", "CV over replicates and QCs", null, replicatesSection),
    groups.length > 0 && fold("section.groups", "Amounts by group", null, groupsSection),
    fold("section.results", "Every value", "As in concentrations.csv.", valuesSection),
    !groups.length && !run.repeatability.length && el("p.note", null, "A sample sheet (--samples) adds each compound's CV over replicates, and amounts by group."),
  ];
}
