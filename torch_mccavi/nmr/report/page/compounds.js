// Which compounds can be used, and the peaks that no listed compound explains.

const VERDICTS = ["use", "check", "do not use"], VERDICT_STYLES = [".use", "", ".unusable"];
const compoundsState = { verdicts: {}, unknowns: {} };

const countVerdicts = (verdict) => run.verdicts.filter((row) => row.verdict === verdict).length;
const verdictChip = ({ verdict }) => el(`span.flag${VERDICT_STYLES[VERDICTS.indexOf(verdict)]}`, null, verdict);

function compoundsView() {
  const rank = (row) => VERDICTS.indexOf(row.verdict.verdict);
  const figures = [
    ["Detected", "detected", "The share of the samples"],
    ["q", "q_value", "The share of false names among those as sure as this"],
    ["CV", "cv", "Over the QCs, or else the replicates"],
    ["In blanks", "blank", "Their mean, over the samples' median"],
    ["Drift", "drift", "The change from the first spectrum measured to the last"],
  ].filter(([, key]) => run.verdicts.some((row) => row[key] != null));
  const columns = [
    nameColumn("Metabolite", (row) => row),
    { title: "Verdict", key: rank, cell: (row) => verdictChip(row.verdict) },
    textColumn("Reason", (row) => row.verdict.reason),
    ...figures.map(([title, key, hint]) => ({ ...numberColumn(title, (row) => row.verdict[key], asPercent), hint })),
  ];
  const rows = [...metabolites].sort((a, b) => rank(a) - rank(b));
  return [el("section.verdicts", null,
    el("div.bar", null, el("h2", null, "Compounds"), note(VERDICTS.map((verdict) => `${verdict}: ${countVerdicts(verdict)}`).join(" · "))),
    run.errorRate && el("p.note", null, run.errorRate),
    new Table(columns, rows, { state: compoundsState.verdicts }).element)];
}

function unknownsView() {
  const listed = (title, key) => textColumn(title, (row) => row[key].replaceAll("|", ", "));
  const columns = [
    textColumn("Unknown", (row) => row.unknown),
    textColumn("Pattern", (row) => row.pattern),
    listed("J, Hz", "j_hz"),
    numberColumn("Detected", (row) => row.detected, asPercent),
    numberColumn("Median area", (row) => row.median_area),
    listed("Rises and falls with", "linked"),
    listed("Candidates", "candidates"),
  ];
  return [el("section.unknowns", null,
    el("div.bar", null, el("h2", null, "Unknown peaks"), note("Named by their ppm, largest first. unknowns.csv has their areas in each spectrum.")),
    new Table(columns, run.unknowns, { pageSize: 2 * PAGE_ROWS, state: compoundsState.unknowns }).element)];
}
