// The header, and the choice of view from the address: #spectrum/3/5/1 is spectrum 3, metabolite 5, multiplet 1.

const main = document.querySelector("main");
const VIEWS = {
  overview: { label: "Overview", build: () => ({ content: overviewView() }) },
  compounds: { label: "What can I use?", hidden: !run.verdicts.length, build: () => ({ content: compoundsView() }) },
  spectrum: { label: "Spectra", items: spectra, build: spectrumView },
  metabolite: { label: "Metabolites", items: metabolites, build: metaboliteView },
  study: { label: "Study", hidden: !spectra.length, build: () => ({ content: studyView() }) },
  unknowns: { label: "Unknowns", hidden: !run.unknowns.length, build: () => ({ content: unknownsView() }) },
  methods: { label: "Methods", build: () => ({ content: methodsView() }) },
};
let shown = {}, latestRequest = 0;

function buildHeader() {
  document.title = run.title ? `${run.title} · NMR report` : "NMR report";
  const tabs = Object.entries(VIEWS).filter(([, view]) => view.items?.length !== 0 && !view.hidden)
    .map(([name, view]) => (view.tab = link(`#${name}`, view.label)));
  const unitChoice = dropdown("Units", run.units.map((unit) => unit.label), units.index, (index) => {
    units.index = index;
    shown = {};
    route();
  });
  document.querySelector("header").append(el("h1", null, run.title || "NMR report"), el("nav", null, tabs), run.units.length > 1 ? unitChoice : "");
}

async function route() {
  const request = ++latestRequest, [name, number, ...rest] = location.hash.slice(1).split("/");
  const view = Object.hasOwn(VIEWS, name) && VIEWS[name].tab ? VIEWS[name] : VIEWS.overview;
  const item = view.items && (view.items[Number(number) - 1] ?? view.items[0]);
  if (shown.view !== view || shown.item !== item) {
    shown = {};
    waiting.clear();
    const focused = document.activeElement?.ariaLabel;
    const built = await Promise.resolve(view.build(item)).catch((error) => ({
      content: [el("section.failures", null, `The plots cannot be shown: the file is damaged, or the browser is older than 2023. (${error})`)],
    }));
    if (request !== latestRequest) return;
    shown = { view, item, ...built };
    main.replaceChildren(...present(built.content));
    // Stepping through spectra from the keyboard must not lose the place.
    if (focused) [...main.querySelectorAll("button, select")].find((control) => control.ariaLabel === focused)?.focus();
    for (const other of Object.values(VIEWS)) other.tab?.toggleAttribute("aria-current", false);
    view.tab.setAttribute("aria-current", "page");
    if (item) view.tab.href = item.target;
  }
  shown.focus?.(...rest.map(Number));
  scrollTo(0, 0);
}

addEventListener("hashchange", route);
// A link to the current address changes no hash, but should still return the plot to its multiplet.
main.addEventListener("click", (event) => { if (event.target.closest("a")?.hash === location.hash) route(); });
buildHeader();
route();
