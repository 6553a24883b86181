// Start a study, or open one. The form's keys are options of `mccavi fit`.

const EMPTY_FORM = {
  source: "", out: "", panel: "urine", metabolites: "", library: "", samples: "", reference: "", dilution: "", normalise: "", mhz: "",
  pulse_program: "", ph: "", calibration: "", cohort: false,
};
const form = { ...EMPTY_FORM };

/** A dialog that goes through the folders below the server's. It gives a path, or undefined. */
function browse(title, takesFolders) {
  return new Promise((done) => {
    const dialog = el("dialog", { onclose: () => { dialog.remove(); done(); } }), choose = (path) => { done(path); dialog.close(); };
    async function list(folder) {
      const { path, entries, cut } = await get("folder", { path: folder }), below = (name) => (path === "." ? name : `${path}/${name}`);
      const entry = ([name, kind]) => (kind === "file" ? button(name, "Choose this file", () => choose(below(name))) : button(`${name}/`, "Open this folder", () => list(below(name))));
      dialog.replaceChildren(el("h2", null, title), el("code", null, path === "." ? server.root : `${server.root}/${path}`),
        el("div.scroll", null, path !== "." && button("‹ Up", null, () => list(`${path}/..`)),
          entries.filter(([, kind]) => kind === "folder").map(entry), entries.filter(([, kind]) => kind === "file").map(entry), cut && note("There are more.")),
        el("div.bar", null, takesFolders && el("button.primary", { type: "button", onclick: () => choose(path) }, "Use this folder"), button("Cancel", null, () => dialog.close()),
          note("Only what lies below the folder of `mccavi review` is shown.")));
    }
    document.body.append(dialog);
    list(".").then(() => dialog.showModal(), (error) => { complain(error.message); dialog.remove(); done(); });
  });
}

async function startView() {
  const choices = await get("choices"), fields = new Map(), found = el("span.note.found"), command = el("code");
  let asked = 0;
  async function changed(values = {}) {
    Object.assign(form, values);
    for (const [key, control] of fields) if (key in values) control[key === "cohort" ? "checked" : "value"] = form[key];
    const request = ++asked, text = form.source ? await send("command", form).catch((error) => error.message) : "Choose the spectra, and the same command appears here.";
    if (request === asked) command.textContent = text;
  }
  /** Count the spectra, and take the defaults that follow from them. */
  async function inspect() {
    const { source } = form;
    found.textContent = "Reading…";
    const { found: words, samples, ...others } = await send("inspect", form).catch((error) => ({ found: sentence(error.message) }));
    if (source !== form.source) return;
    await changed({ ...others, ...samples && !form.samples && { samples } });
    found.textContent = words;
  }
  const keep = (key, control) => fields.set(key, control).get(key);
  const text = (key, label, placeholder, then) => keep(key, el("input", {
    type: "text", "aria-label": label, placeholder, value: form[key], oninput: (event) => { form[key] = event.target.value; changed(); }, onchange: then,
  }));
  const list = (key, label, options) => keep(key, el("select", { "aria-label": label, onchange: (event) => changed({ [key]: event.target.value }) },
    options.map(([value, words]) => el("option", { value, selected: value === form[key] }, words))));
  const file = (key, label, placeholder, then) => [text(key, label, placeholder, then), withKey("Browse…", null, async () => {
    const path = await browse(label, key === "source");
    if (path) await changed({ [key]: path }).then(then);
  }, { "aria-label": `Browse for the ${label.toLowerCase()}` })];
  const row = (label, ...controls) => [el("span", null, label), el("div.bar", null, controls)];
  const example = async () => {
    await send("example").then((values) => changed({ ...EMPTY_FORM, panel: "", ...values }), (error) => complain(error.message));
    await inspect();
  };
  const start = () => send("start", form).then(() => complain(""), (error) => complain(error.message));
  const content = el("div.start", null,
    el("section", null, el("h2", null, "A new study"), el("div.form", null,
      row("Spectra", file("source", "Spectra", "A folder, a zip or a table", inspect), found),
      row("Panel", list("panel", "Panel", [...choices.panels.map((name) => [name, name]), ["", "none"]]), note("The compounds that this kind of sample usually holds.")),
      row("More compounds", text("metabolites", "More compounds", "e.g. Taurine, Sucrose")),
      row("Sample sheet", file("samples", "Sample sheet", "Optional: CSV or xlsx"), note("Names, groups, QCs and blanks.")),
      row("Reference", text("reference", "Reference", "e.g. TSP=0.5mM, or ERETIC"), note("Its amount in the tube. Without one, values are areas.")),
      row("Dilution", text("dilution", "Dilution", "e.g. 0.9"), note("The sample's share of the tube.")),
      row("Normalise by", list("normalise", "Normalise by", [["", "nothing"], ["creatinine", "creatinine"], ["pqn", "probabilistic quotients"]])),
      row("Cohort", el("label", null, keep("cohort", el("input", { type: "checkbox", checked: form.cohort, onchange: (event) => changed({ cohort: event.target.checked }) })),
        " Learn from the whole study"), note("Surer names, for eight or more spectra of one kind.")),
      row("Frequency, MHz", text("mhz", "Frequency in MHz", "e.g. 600", inspect), note("Only for tables, which do not record it.")),
      row("Pulse program", text("pulse_program", "Pulse program", "e.g. noesy"), note("Only if the folder holds several.")),
      row("pH", text("ph", "pH", "e.g. 3.4"), note("Only if it is far from neutral, and not in the sheet.")),
      row("Calibration", file("calibration", "Calibration", "Optional: from mccavi calibrate")),
      row("Own library", file("library", "Own library", "Optional: TOML or CSV")),
      row("Results in", text("out", "Results in", choices.out))),
    el("div.bar", null, el("button.primary", { type: "button", onclick: start }, "Start the fit"), command)),
    el("section", null,
      choices.runs.length > 0 && [el("h2", null, "Open a run"), el("div.bar.runs", null, choices.runs.map((path) => button(path, null, () => send("choose", { path }).then(() => { location.hash = "#summary"; }, (error) => complain(error.message)))))],
      el("h2", null, "No spectra at hand?"), el("p.note", null, "This writes 16 simulated spectra and their sheet into a new folder, and fills in the form."),
      button("Try an example", null, example)));
  changed();
  return { content, isCurrent: () => true };
}

VIEWS.set("start", { label: "Start", shown: () => server.canStart && !server.fit && (run || !server.run || !server.updating), build: startView });
