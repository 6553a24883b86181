// The first page: which compounds can be used, which spectra need a look, and the study as a whole.

const VERDICTS = ["use", "check", "do not use"];
const summaryState = { verdict: null, compounds: {}, spectra: {}, colour: null, pair: 0, drift: "" };

const hasVerdict = (verdict) => (metabolite) => metabolite.verdict?.verdict === verdict;
const chosenColumn = (columns) => columns.find(([title]) => title === summaryState.colour) ?? columns[0];
/** A list whose choice is kept, and redraws the page. */
const choice = (label, key, options, values) => dropdown(label, options, Math.max(values.indexOf(summaryState[key]), 0), (index) => {
  summaryState[key] = values[index];
  route(true);
});

function verdictsSection() {
  const rank = (row) => VERDICTS.indexOf(row.verdict?.verdict), figure = (key) => (row) => row.verdict?.[key];
  const figures = [
    ["CV", "cv", "Over the QCs, or else the replicates"],
    ["In blanks", "blank", "Their mean, over the samples' median"],
    ["q", "q_value", "The share of false names among those as sure as this"],
  ].filter(([, key]) => run.verdicts.some((row) => row[key] != null));
  const rows = metabolites.filter((row) => !summaryState.verdict || hasVerdict(summaryState.verdict)(row))
    .map((row) => ({ ...row, median: medianOf(detectedValues(row.results.filter(({ spectrum }) => !spectrum.sample.is_blank))) }))
    .sort((a, b) => rank(a) - rank(b) || b.median - a.median);
  const columns = [
    nameColumn("Compound", (row) => row),
    { title: "Verdict", key: rank, text: figure("verdict"), cell: (row) => chip(row.verdict?.verdict) },
    textColumn("Reason", figure("reason")),
    { ...numberColumn(units.label, (row) => row.median), hint: "The median, where it is detected" },
    figures.map(([title, key, hint]) => ({ ...numberColumn(title, figure(key), asPercent), hint })),
  ];
  const table = new Table(columns, rows, { state: summaryState.compounds, filter: "Filter the compounds" });
  return el("section.verdicts", null, tableWithBar(table, el("h2", null, "What can I use?"), note("Click a compound to see its peaks in every spectrum.")));
}

function spectraToLookAt() {
  return [
    ...run.failures.map(([name, message]) => ({ name, why: ["not fitted"], message })),
    ...spectra.map((spectrum) => ({ ...spectrum, why: remarks(spectrum) })).filter(({ why }) => why.length),
  ];
}

function lookSection(rows) {
  const columns = [{ cell: (row) => link(row.target, row.name) }, { cell: (row) => [flagChips(row.why), note(row.message)] }];
  return el("section.needs-a-look", null, el("div.bar", null, el("h2", null, "Spectra that need a look"), !rows.length && note("None.")),
    rows.length > 0 && new Table(columns, rows, { state: summaryState.spectra }).element);
}

function componentsSection(columns) {
  const found = run.components, colours = colouring(chosenColumn(columns)), titles = columns.map(([title]) => title);
  const heading = el("div.bar", null, el("h2", null, "PCA"),
    columns.length > 0 && el("label.note.push", null, "Colour by ", choice("Colour by", "colour", titles, titles)));
  if (!found) return el("section.components", null, heading, note("This takes three spectra, and two compounds to use."));
  const pairs = [[0, 1], [0, 2], [1, 2]].slice(0, found.shares.length > 2 ? 3 : 1), pair = pairs[summaryState.pair] ?? pairs[0];
  if (pairs.length > 1) heading.firstChild.after(choice("Components", "pair", pairs.map(([a, b]) => `${a + 1} and ${b + 1}`), [0, 1, 2]));
  const points = found.scores.map((scores, row) => {
    const spectrum = spectra[found.spectra[row]];
    return { x: scores[pair[0]], y: scores[pair[1]], spectrum, target: spectrum.target };
  });
  const leaders = (k) => found.compounds.map((name, i) => [Math.abs(found.loadings[i][k]), name]).sort((a, b) => b[0] - a[0]).slice(0, 3).map(([, name]) => name);
  return el("section.components", null, heading,
    scatter(points, pair.map((k) => `PC${k + 1}, ${asPercent(found.shares[k])}`), colours, { named: points.length <= 12 }),
    el("div.bar.legend", null, colours.legend),
    el("p.note", { title: pair.map((k) => `PC${k + 1} is led by ${leaders(k).join(", ")}.`).join("\n") },
      `The ${found.compounds.length} compounds to use, as scaled logs. Unit: ${run.units.at(-1).symbol}.`));
}

/** Each value over the median of its like: its replicates, or else its group. Differences between those are no drift. */
function relativeLevels({ results }) {
  const sets = new Map(), levels = new Float64Array(spectra.length).fill(NaN);
  for (const result of results) {
    const { sample } = result.spectrum, label = sample.is_qc ? `QC ${sample.replicate_of}` : sample.group;
    if (result.counts && result.value > 0 && !sample.is_blank) (sets.get(label) ?? sets.set(label, []).get(label)).push(result);
  }
  for (const own of sets.values()) {
    const middle = medianOf(own.map((result) => result.value));
    if (own.length > 1) for (const result of own) levels[result.spectrum.index] = result.value / middle;
  }
  return levels;
}

function driftPlot(chosen, options) {
  const levels = chosen.map(relativeLevels), rank = runRanks();
  const points = spectra.map((spectrum) => ({
    x: rank(spectrum), y: medianOf(levels.map((own) => own[spectrum.index]).filter(Number.isFinite)), spectrum,
    target: chosen.length === 1 ? `${chosen[0].target}/${spectrum.index + 1}` : spectrum.target,
  })).filter(({ x, y }) => x != null && y != null);
  const yFormat = (share) => `${Math.round(100 * share)}%`;
  return scatter(points, ["Run order", groups.length ? "Of its group's median" : "Of the median"], colouring(chosenColumn(sheetColumns())), { yFormat, yHolds: [0.8, 1.2], ...options });
}

const hasRunOrder = () => spectra.filter(({ sample }) => sample.run_order != null).length > 2;

function driftSection() {
  const heading = el("h2", null, "Drift"), usable = metabolites.filter(hasVerdict("use"));
  if (!hasRunOrder()) return el("section.drift", null, heading, note("The order of measurement is not known. A column run_order in the sheet gives it."));
  const byDrift = metabolites.filter(({ verdict }) => verdict?.drift != null).sort((a, b) => Math.abs(b.verdict.drift) - Math.abs(a.verdict.drift));
  const labels = byDrift.map(({ name, verdict }) => `${name} (${verdict.drift > 0 ? "+" : ""}${asPercent(verdict.drift)})`);
  const one = byDrift.find(({ name }) => name === summaryState.drift);
  return el("section.drift", null,
    el("div.bar", null, heading, el("span.push", null, choice("Drift of", "drift", ["Median of those to use", ...labels], ["", ...byDrift.map(({ name }) => name)]))),
    driftPlot(one ? [one] : usable, { height: 150 }));
}

function summaryView() {
  const look = spectraToLookAt(), [rate, sentence] = run.errorRate ?? [];
  const total = (verdict, index) => el("button", {
    type: "button", "aria-label": `Only those marked ${verdict}`, "aria-pressed": String(summaryState.verdict === verdict),
    onclick: () => { Object.assign(summaryState, { verdict: summaryState.verdict === verdict ? null : verdict, compounds: {} }); route(true); },
  }, el(`b.${["good", "warn", "bad"][index]}`, null, metabolites.filter(hasVerdict(verdict)).length), " ", ["to use", "to check", "not to use"][index]);
  const notices = run.notices.filter((notice) => notice !== sentence);
  return [
    spectra.length > 0 && el("div.bar.totals", null, run.verdicts.length > 0 && VERDICTS.map(total),
      el("span", null, "in ", el("b", null, spectra.length.toLocaleString("en")), spectra.length === 1 ? " spectrum" : " spectra"),
      sentence && el("span", { title: sentence }, rate == null ? "false discovery rate not known" : [el("b", null, asPercent(rate)), " false discovery rate"]),
      el("div.push", null, run.reference && `Reference: ${run.reference[0]} at ${run.reference[1]} mM`)),
    spectra.length
      ? el("div.summary", null, verdictsSection(), el("div", null, lookSection(look), componentsSection(sheetColumns()), driftSection()))
      : lookSection(look),
    (sentence || notices.length > 0) && fold("section.notices", "Notes", counted(notices.length + Boolean(sentence), "note of the fit", "notes of the fit"),
      () => el("ul", null, present([notices, sentence]).map((notice) => el("li", null, notice))), true),
  ];
}
