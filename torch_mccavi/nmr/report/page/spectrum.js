// One spectrum with all its compounds.

/** A list to pick one of `items` from, between buttons for its neighbours. */
function picker(label, items, current, ...more) {
  const go = (index) => { location.hash = items[index].target; };
  const step = (text, title, index) =>
    el("button", { type: "button", title, "aria-label": title, disabled: !items[index], onclick: () => go(index) }, text);
  return el("div.bar", null,
    step("‹", `Previous ${label}`, current.index - 1),
    dropdown(`Choose a ${label}`, items.map((item) => item.name), current.index, go),
    step("›", `Next ${label}`, current.index + 1),
    more);
}

function convergenceSection(spectrum, { traces, lineShape }) {
  const measured = spectrum.largestFirst.filter((result) => result.measured);
  const shape = Object.entries(lineShape).map(([name, value]) => `${name.replaceAll("_", " ")} ${formatNumber(value, 2)}`);
  return fold("section.convergence", "Convergence", "Area per proton at each iteration. Grey is the burn-in; the blue band is the 95% interval.", () => [
    traces.length > 0 && el("div.cards", null,
      traceCard("Noise sd", traces, traces.noise),
      measured.map((result) => traceCard(result.name, traces, traces.amounts[result.index], result.area))),
    shape.length > 0 && el("p.note", null, `Line shape: ${shape.join(", ")}.`)]);
}

async function spectrumView(spectrum) {
  const curves = await source.whole(spectrum), card = el("section.chosen-card");
  let chosen;
  const plot = new SpectrumPlot(curves, (result) => choose(result));
  const nameCell = (result) => el("div.name", { title: [result.name, ...result.flags].join("\n") },
    link(`${result.inSpectrum}/0`, result.name), result.flags.length > 0 && el("span.flag", null, "!"));
  const columns = [{ title: "Compound", cell: nameCell, key: (result) => result.name }, ...amountColumns(spectrum.results).slice(0, 2)];
  const table = new Table(columns, spectrum.largestFirst, {
    filter: "Filter the compounds",
    decorate(line, result) {
      line.classList.toggle("undone", result.review === "rejected");
      line.addEventListener("click", (event) => event.target.closest("a") || choose(result === chosen ? undefined : result));
    },
  });

  function choose(result) {
    chosen = result;
    plot.choose(result);
    table.choose(result);
    card.replaceChildren(result?.measured
      ? closeUpCard(curves, result, link(result.target, `${result.name}: review it ›`)) : note("Click a peak or a row to see that compound's multiplets here."));
  }

  /** Shade a metabolite, and zoom to its multiplet of that number, or to its tallest for 0. */
  function focus(resultNumber, multipletNumber) {
    choose(spectrum.results[resultNumber - 1]);
    const own = multipletsOf(curves, chosen?.name);
    const multiplet = own[multipletNumber - 1] ?? own.sort((a, b) => b.height - a.height)[0];
    if (multiplet) plot.showMultiplet(multiplet);
    else plot.reset();
  }

  const measured = spectrum.largestFirst.filter((result) => result.measured);
  const facts = [
    `${countDetected(measured)} of ${measured.length} detected`,
    `${countFlagged(spectrum.results)} flagged`,
    spectrum.facts.line_width_hz != null && `line width ${formatNumber(spectrum.facts.line_width_hz)} Hz`,
    `noise sd ${formatNumber(spectrum.noise)}`,
    spectrum.converged && `converged in ${counted(curves.traces.iterations, "iteration", "iterations")}`,
  ];
  const content = [
    picker("spectrum", spectra, spectrum, note(present(facts).join(" · ")), !spectrum.converged && flagChips(["not converged"]),
      flagChips([...spectrum.facts.problems ?? [], ...spectrum.facts.outlier ?? []])),
    spectrum.facts.diagnosis?.length > 0 && el("section.failures", null, spectrum.facts.diagnosis.map((text) => el("p", null, text))),
    el("div.workbench", null, plot.element, el("section.amounts", null, el("div.bar", null, el("h2", null, "Concentrations"), table.search), table.element)),
    card,
    fold("section.close-ups", "Close-ups", "Every compound, largest first.", () => [el("div.bar", null, closeUpLegend()),
      el("div.cards", null, measured.map((result) => closeUpCard(curves, result, link(result.target, result.name))))]),
    recordSection(spectrum),
    convergenceSection(spectrum, curves),
  ];
  return { content, focus, isCurrent: () => spectra[spectrum.index] === spectrum };
}
