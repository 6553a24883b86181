// One spectrum with all its metabolites, and one metabolite in all the spectra.

const CARDS_A_PAGE = 24;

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

const closeUpSection = (hint, ...content) =>
  el("section.close-ups", null, el("div.bar", null, el("h2", null, "Close-ups"), note(hint), el("span.push"), closeUpLegend()), content);

function convergenceSection(spectrum, { traces, lineShape }) {
  const measured = spectrum.largestFirst.filter((result) => result.measured);
  const shape = Object.entries(lineShape).map(([name, value]) => `${name.replaceAll("_", " ")} ${formatNumber(value, 2)}`);
  return el("section.convergence", null,
    el("div.bar", null, el("h2", null, "Convergence"),
      note("Area per proton at each iteration. Grey is the burn-in; the blue band is the 95% interval.")),
    traces.length > 0 && el("div.cards", null,
      traceCard("Noise sd", traces, traces.noise),
      measured.map((result) => traceCard(result.name, traces, traces.amounts[result.index], result.area))),
    shape.length > 0 && el("p.note", null, `Line shape: ${shape.join(", ")}.`));
}

async function spectrumView(spectrum) {
  const curves = await unpackCurves(spectrum);
  let chosen;
  const plot = new SpectrumPlot(curves, (result) => choose(result));
  const nameCell = (result) => el("div.name", { title: [result.name, ...result.flags].join("\n") },
    link(`${result.target}/0`, result.name), result.flags.length > 0 && el("span.flag", null, "!"));
  const columns = [{ title: "Metabolite", cell: nameCell, key: (result) => result.name }, ...amountColumns(spectrum.results)];
  const table = new Table(columns, spectrum.largestFirst, {
    decorate(line, result) {
      line.classList.toggle("chosen", result === chosen);
      line.addEventListener("click", (event) => event.target.closest("a") || choose(result === chosen ? undefined : result));
    },
  });

  function choose(result) {
    chosen = result;
    plot.choose(result);
    table.showPage(0);
    const line = table.body.querySelector(".chosen"), [box] = table.element;
    if (line) box.scrollTop = clamp(box.scrollTop, line.offsetTop + line.offsetHeight - box.clientHeight, line.offsetTop - 30);
  }

  /** Shade a metabolite, and zoom to its multiplet of that number, or to its tallest for 0. */
  function focus(resultNumber, multipletNumber) {
    choose(spectrum.results[resultNumber - 1]);
    const own = curves.multiplets.filter((multiplet) => multiplet.result === chosen);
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
    el("div.workbench", null, plot.element, el("section.amounts", null, el("h2", null, "Concentrations"), table.element)),
    closeUpSection("Largest first. Click one to find it in the spectrum.",
      el("div.cards", null, measured.map((result) => closeUpCard(curves, result, link(result.metabolite.target, result.name))))),
    recordSection(spectrum),
    convergenceSection(spectrum, curves),
  ];
  return { content, focus };
}

async function metaboliteView(metabolite) {
  const { results } = metabolite, measured = results.filter((result) => result.measured);
  const cards = el("div.cards"), footer = el("div");
  let wanted;
  async function showPage(page) {
    wanted = page;
    const shown = measured.slice(page * CARDS_A_PAGE, (page + 1) * CARDS_A_PAGE);
    const curves = await Promise.all(shown.map((result) => unpackCurves(result.spectrum)));
    if (wanted !== page) return;
    cards.replaceChildren(...shown.map((result, i) => closeUpCard(curves[i], result, link(`${result.target}/0`, result.spectrum.name))));
    footer.replaceChildren(pager(measured.length, CARDS_A_PAGE, page, showPage));
  }
  await showPage(0);
  const columns = [nameColumn("Spectrum", (result) => result.spectrum, (result) => `${result.target}/0`), ...sampleColumns((result) => result.spectrum),
    ...amountColumns(results), flagsColumn];
  const facts = `detected in ${countDetected(results)} of ${counted(results.length, "spectrum", "spectra")} · ${countFlagged(results)} flagged`;
  return {
    content: [
      picker("metabolite", metabolites, metabolite, note(facts)),
      metabolite.verdict && el("div.bar", null, verdictChip(metabolite.verdict), metabolite.verdict.reason),
      measured.length > 1 && await overlaySection(metabolite),
      measured.length > 0 && groups.length > 1 && groupPlotSection(metabolite),
      measured.length > 0 && closeUpSection("Each has its own vertical scale.", footer, cards),
      el("section", null, el("h2", null, "Concentrations"), new Table(columns, results, { pageSize: CARDS_A_PAGE }).element),
    ],
  };
}
