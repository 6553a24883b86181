// The header, and the choice of view from the address: #spectrum/3/5/1 is spectrum 3, compound 5, multiplet 1.

const main = document.querySelector("main"), header = document.querySelector("header");
/**
 * `build(item)` gives the `content`, and may give `focus(...numbers)` for the rest of the address, `press(key, event)`,
 * and, for when the run changes, `update()` or `isCurrent()`. Without these two it is built again.
 */
const VIEWS = new Map(Object.entries({
  summary: { label: "Summary", shown: () => run, build: () => ({ content: summaryView() }) },
  metabolite: { label: "Compounds", items: () => metabolites, first: () => nextToCheck(), build: compoundView },
  spectrum: { label: "Spectra", items: () => spectra, build: spectrumView },
  unknowns: { label: "Unknowns", shown: () => run && unknowns, build: unknownsView },
  study: { label: "Study", shown: () => spectra.length, build: () => ({ content: studyView() }) },
  decisions: { label: "Decisions", shown: () => run && (editor || decisions.length), build: () => ({ content: decisionsView() }) },
  methods: { label: "Methods", shown: () => run, build: () => ({ content: methodsView() }) },
}));
let shown = {}, latestRequest = 0;

const isOffered = (view) => Boolean(view.items ? view.items().length : view.shown());

function buildHeader() {
  const title = run?.title || (editor ? "mccavi review" : "NMR report");
  document.title = run?.title ? `${title} · NMR ${editor ? "review" : "report"}` : title;
  const tabs = [...VIEWS].filter(([, view]) => isOffered(view)).map(([name, view]) =>
    el("a", { href: view.last ?? `#${name}`, "aria-current": view === shown.view && "page" }, view.label));
  const unitChoice = run?.units.length > 1 && dropdown("Units", run.units.map((unit) => unit.label), units.index, (index) => {
    units.chosen = index;
    route(true);
  });
  keepingFocus(() => header.replaceChildren(...present([el("h1", null, title), el("nav", null, tabs), editor?.activity, unitChoice])));
}

/** Working from the keyboard must not lose the place, when a control is replaced by its like. */
function keepingFocus(change) {
  const before = document.activeElement;
  change();
  if (!before?.ariaLabel || before === document.activeElement) return;
  const after = [...document.querySelectorAll("button, select, input")].find((control) => control.ariaLabel === before.ariaLabel);
  after?.focus({ preventScroll: true });
  if (after?.type === "search" || after?.type === "text") after.setSelectionRange(before.selectionStart, before.selectionEnd);
}

async function route(again = false) {
  const request = ++latestRequest, [name, ...numbers] = location.hash.slice(1).split("/");
  const view = [VIEWS.get(name), ...VIEWS.values()].find((each) => each && isOffered(each));
  const item = view?.items && (view.items()[Number(numbers.shift()) - 1] ?? view.first?.() ?? view.items()[0]);
  const isNew = shown.view !== view || shown.name !== item?.name;
  if (isNew || again) {
    shown.press = null;
    const built = await Promise.resolve().then(() => view?.build(item) ?? { content: editor.placeholder() })
      .catch((error) => ({ content: el("section.failures", null, plotFailure(error)) }));
    if (request !== latestRequest) return;
    shown = { view, name: item?.name, ...built };
    if (item) view.last = item.target;
    waiting.clear(main);
    keepingFocus(() => main.replaceChildren(...present([built.content])));
    buildHeader();
  }
  shown.focus?.(...numbers.map(Number));
  if (isNew || !again) scrollTo(0, 0);
}

/** Show the run as it is now. */
function refresh() {
  if (shown.press !== null && shown.view && isOffered(shown.view) && (shown.update?.() || shown.isCurrent?.())) buildHeader();
  else route(true);
}

addEventListener("hashchange", () => route());
// A link to the current address changes no hash, but should still return the plot to its multiplet.
main.addEventListener("click", (event) => { if (event.target.closest("a")?.hash === location.hash) route(); });
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented) return;
  if (event.target.matches("input:not([type=checkbox]), select")) {
    if (event.key === "Escape" || (event.key === "Enter" && event.target.matches("input"))) event.target.blur();
  } else if (shown.press?.(event.key, event)) event.preventDefault();
});

function showReport() {
  takeParts(Array.from(document.querySelectorAll("[data-part]"), (element) => [element.dataset.part, JSON.parse(element.textContent)]));
  route();
}
