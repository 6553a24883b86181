// The cohort overview and the methods page.

const PAGE_ROWS = 15;
/** Kept while the reader looks at a spectrum and comes back. */
const overviewState = { text: "", kind: 0, results: {}, spectra: {}, metabolites: {} };

const RESULT_KINDS = [
  ["All results", () => true],
  ["Flagged", (result) => result.flags.length > 0],
  ["Detected, with no flag", (result) => result.detected && !result.flags.length],
  ["Not detected", (result) => result.measured && !result.detected],
];

/** A flag on the reference marks every result of its spectrum, so a result's own flags count for more. */
function concern({ area, flags, detected, measured }) {
  const flagged = area.flags.length ? 8 : flags.length ? 4 : 0;
  return flagged + detected + measured;
}
const flaggedFirst = allResults.map((result) => [concern(result), result.value ?? 0, result])
  .sort((a, b) => b[0] - a[0] || b[1] - a[1]).map(([, , result]) => result);

function matchingResults() {
  const words = overviewState.text.toLowerCase().split(/\s+/).filter(Boolean);
  return flaggedFirst.filter(RESULT_KINDS[overviewState.kind][1]).filter((result) => {
    const text = words.length ? `${result.spectrum.name} ${result.name} ${result.flags}`.toLowerCase() : "";
    return words.every((word) => text.includes(word));
  });
}

function resultsSection() {
  const columns = [
    nameColumn("Spectrum", (result) => result.spectrum),
    nameColumn("Metabolite", (result) => result, (result) => `${result.target}/0`),
    ...amountColumns(allResults),
    flagsColumn,
  ];
  const table = new Table(columns, matchingResults(), { pageSize: PAGE_ROWS, state: overviewState.results });
  const filter = (change) => {
    Object.assign(overviewState, change);
    table.setRows(matchingResults());
  };
  const search = el("input.push", {
    type: "search", size: 28, placeholder: "Spectrum, metabolite or flag", "aria-label": "Filter the results",
    value: overviewState.text, oninput: (event) => filter({ text: event.target.value }),
  });
  const kinds = dropdown("Kind of result", RESULT_KINDS.map(([label]) => label), overviewState.kind, (kind) => filter({ kind }));
  return el("section.results", null,
    el("div.bar", null, el("h2", null, "Results"), note("Flagged first, then by size. Click a metabolite to see its peaks."), search, kinds),
    table.element);
}

const numberColumn = (title, key, format = formatNumber) => ({ title, numeric: true, key, cell: (row) => format(key(row)) });
const countColumns = [
  numberColumn("Detected", (row) => countDetected(row.results), String),
  numberColumn("Flagged", (row) => countFlagged(row.results), (count) => (count ? flagChips([count]) : "0")),
];

function spectraSection() {
  const columns = [
    nameColumn("Spectrum", (spectrum) => spectrum),
    ...countColumns,
    numberColumn("Line width, Hz", (spectrum) => spectrum.facts.line_width_hz),
    numberColumn("Noise sd", (spectrum) => spectrum.noise),
    { title: "Converged", key: ({ converged }) => Number(converged), cell: ({ converged }) => (converged ? "yes" : flagChips(["no"])) },
  ];
  const rows = [...spectra].sort((a, b) => a.converged - b.converged || countFlagged(b.results) - countFlagged(a.results));
  const table = new Table(columns, rows, { pageSize: PAGE_ROWS, state: overviewState.spectra });
  return el("section.spectra", null, el("h2", null, "Spectra"), table.element);
}

function metabolitesSection() {
  const rows = metabolites.map((metabolite) => {
    const values = detectedValues(metabolite.results);
    return { ...metabolite, median: medianOf(values), lower: values[0], upper: values.at(-1) };
  });
  const scale = decadeScale(rows.flatMap((row) => [row.lower, row.upper]));
  const columns = [
    nameColumn("Metabolite", (row) => row),
    ...countColumns,
    { ...numberColumn(`Median, ${units.label}`, (row) => row.median), hint: "Where it was detected" },
    { title: scale.heading, hint: "Lowest, median and highest, on a logarithmic scale", cell: (row) => scale.bar(row, row.median) },
  ];
  rows.sort((a, b) => b.median - a.median);
  const table = new Table(columns, rows, { pageSize: PAGE_ROWS, state: overviewState.metabolites });
  return el("section.metabolites", null, el("h2", null, "Metabolites"), table.element);
}

function overviewView() {
  const total = (count, one, many) => el("span", null, el("b", null, count.toLocaleString("en")), " ", count === 1 ? one : many);
  const listing = (selector, heading, items) =>
    items.length > 0 && el(selector, null, el("h2", null, heading), el("ul", null, items.map((item) => el("li", null, item))));
  const failures = run.failures.map(([name, message]) => [el("b", null, name), ": ", message]);
  return [
    el("div.bar.totals", null,
      total(spectra.length, "spectrum fitted", "spectra fitted"),
      total(metabolites.length, "metabolite", "metabolites"),
      total(countFlagged(allResults), "result flagged", "results flagged"),
      total(allResults.filter(RESULT_KINDS[3][1]).length, "not detected", "not detected"),
      run.verdicts.length > 0 && link("#compounds", total(countVerdicts("use"), "compound to use", "compounds to use")),
      run.reference && el("span.push", null, `Reference: ${run.reference[0]} at ${run.reference[1]} mM`)),
    listing("section.failures", `${counted(failures.length, "spectrum", "spectra")} could not be fitted`, failures),
    listing("section.notices", "Notices", run.notices),
    spectra.length > 0 && [resultsSection(), el("div.columns", null, spectraSection(), metabolitesSection())],
  ];
}

function methodsView() {
  const paragraph = el("p.methods", null, run.methods), outcome = note();
  const copy = button("Copy", "Copy the paragraph", async () => {
    getSelection().selectAllChildren(paragraph);
    try {
      await navigator.clipboard.writeText(run.methods);
      outcome.textContent = "Copied.";
    } catch {
      outcome.textContent = "Selected: press Ctrl-C to copy.";
    }
  });
  const columns = [
    { title: "Name", cell: ([name]) => name },
    { title: "Value", cell: ([, value]) => (typeof value === "string" ? value : JSON.stringify(value)) },
  ];
  const listing = (heading, values) =>
    Object.keys(values).length > 0 && el("section", null, el("h2", null, heading), new Table(columns, Object.entries(values)).element);
  return [
    el("section", null, el("div.bar", null, el("h2", null, "Methods"), copy, outcome), paragraph),
    el("div.columns", null, listing("Settings", run.settings), listing("Versions", run.versions)),
  ];
}
