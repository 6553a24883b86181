// The Methods page, and the list of decisions.

const decisionsState = {};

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
    Object.keys(values).length > 0 && fold("section", heading, null, () => new Table(columns, Object.entries(values)).element);
  return [
    el("section", null, el("div.bar", null, el("h2", null, "Methods"), copy, outcome), paragraph),
    el("div.columns", null, listing("Settings", run.settings), listing("Versions", run.versions)),
  ];
}

function describeDecision({ action, metabolite, spectrum, expected_ppm: from, ppm }) {
  const where = spectrum ?? "every spectrum";
  if (action === "add") return `Added ${metabolite} to the study`;
  if (action === "move") return `Moved the multiplet of ${metabolite} listed at ${from.toFixed(3)} to ${ppm.toFixed(4)} ppm, in ${where}`;
  return `${action === "accept" ? "Accepted" : "Rejected"} ${metabolite} in ${where}`;
}

function decisionsView() {
  const target = (decision) => {
    const metabolite = metaboliteNamed(decision.metabolite);
    return metabolite && (metabolite.results.find(({ spectrum }) => spectrum.name === decision.spectrum) ?? metabolite).target;
  };
  const when = (time) => (Date.parse(time) ? new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }) : time);
  const state = (decision) => (decision.undone != null ? note("undone") : [decision.unused && note("not in this run "), editor?.undoButton(decision)]);
  const columns = [
    { title: "Time", key: (row) => row.time, cell: (row) => when(row.time) },
    { title: "Decision", key: describeDecision, cell: (row) => link(target(row), describeDecision(row)) },
    textColumn("Remark", (row) => row.remark),
    { title: "", cell: state },
  ];
  const table = new Table(columns, [...decisions].reverse(), {
    state: decisionsState, filter: "Filter the decisions", decorate: (line, row) => line.classList.toggle("undone", row.undone != null),
  });
  return el("section.decisions", null,
    el("div.bar", null, el("h2", null, "Decisions"), note("The latest first. Each is stored in the run's decisions.json, and marked in its tables."), table.search),
    decisions.length ? table.element : note("None yet. Accept, reject or move a peak under Compounds."));
}
