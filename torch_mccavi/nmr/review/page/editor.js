// What `mccavi review` adds to the report: the controls that change the run, what the server is doing, and downloads.

/** The server's status. */
let server = {}, complaint = "";

const canDecide = () => server.readOnly === "" && !server.fit;
const withKey = (label, key, onclick, more) => el("button", { type: "button", "aria-label": label, onclick, ...more }, label, key && [" ", el("kbd", null, key)]);

class Controls {
  constructor(view) {
    this.view = view;
    this.remark = el("input", { type: "text", size: 22, maxlength: 2000, placeholder: "Remark (T)", "aria-label": "Remark", title: "It is stored with the next decision" });
    this.forAll = el("input", { type: "checkbox", "aria-label": "Move in every spectrum" });
    this.element = el("div.bar.controls");
    this.hints = [["1 … 9", "multiplet"], ["← →", "find its peak (with Shift, by small steps)"], ["Enter", "move it there"], ["Shift", "with A, R or Enter: in every spectrum"]];
  }

  get canMove() { return canDecide() && server.canFit; }
  get last() { return decisions.findLast(({ metabolite, undone }) => metabolite === this.view.metabolite.name && undone == null); }

  update() {
    const disabled = !canDecide(), { last } = this;
    this.element.replaceChildren(...present([
      withKey("Accept", "A", () => this.judge("accept"), { disabled, title: "This value is right" }),
      withKey("Reject", "R", () => this.judge("reject"), { disabled, title: "Leave this value out of the tables" }),
      withKey("Undo", "U", () => this.undo(), { disabled: disabled || !last, title: last && describeDecision(last) }),
      this.remark,
      this.canMove && el("span.note.push", null, "Click the right peak to move a multiplet; ", el("label", null, this.forAll, " in every spectrum")),
    ]));
  }

  forCompound() {
    const disabled = !canDecide();
    return [
      withKey("Accept compound", null, () => this.judge("accept", true), { disabled, title: "Its verdict becomes “use”. Key: Shift-A" }),
      withKey("Reject compound", null, () => this.judge("reject", true), { disabled, title: "Leave all its values out of the tables. Key: Shift-R" }),
    ];
  }

  async decide(action, forAll, more) {
    const { name, spectrum } = this.view.result, remark = this.remark.value;
    this.remark.value = "";
    if (!await act("decide", { action, metabolite: name, spectrum: spectrum.name, for_all: forAll, remark, ...more })) this.remark.value ||= remark;
  }
  judge(action, forAll = false) {
    this.decide(action, forAll);
    if (!forAll) this.view.step(1);
  }
  move({ expected }, ppm, forAll) {
    this.decide("move", forAll || this.forAll.checked, { expected_ppm: expected, ppm });
    this.forAll.checked = false;
  }
  undo() {
    const { last, view } = this, row = view.metabolite.results.findIndex(({ spectrum }) => spectrum.name === last?.spectrum);
    if (last) act("undo", { id: last.id });
    if (row >= 0) view.show(row);
  }

  press(key, { shiftKey, repeat } = {}) {
    const { view } = this, panel = view.activate(view.active), step = (direction) => panel?.step(direction, shiftKey, view.result.spectrum.noise);
    const once = (action) => () => repeat || action();
    const actions = new Map(Object.entries({
      a: once(() => this.judge("accept", shiftKey)), r: once(() => this.judge("reject", shiftKey)), u: once(() => this.undo()), t: () => this.remark.focus(),
      arrowleft: () => step(1), arrowright: () => step(-1), escape: () => panel?.point(null),
      enter: panel?.ghost && once(() => { this.move(panel.multiplet, panel.ghost.ppm, shiftKey); panel.point(null); }),
    }));
    const action = /^[1-9]$/.test(key) ? () => view.activate(key - 1)?.element.scrollIntoView({ block: "nearest" }) : actions.get(key.toLowerCase());
    if (action && canDecide()) action();
    return Boolean(action);
  }
}

editor = {
  activity: el("span.note.activity", { role: "status" }),
  /** In place of the advice for the command line. */
  advice: {
    "ambiguous assignment": "If you know whose peak it is, accept the value, reject it, or click the right peak.",
    "shift at its limit": "Its true peak may lie further off: click it, or accept the value.",
    "match beyond the shift limit": "If the peak in question is this compound's, click it.",
  },
  controls: (view) => new Controls(view),
  isRefitting: ({ name }) => Boolean(server.refitting?.includes(name)),
  undoButton: ({ id }) => el("button", { type: "button", disabled: !canDecide(), onclick: () => act("undo", { id }) }, "Undo"),
  placeholder: () => !server.fit && el("p.note", null, server.updating ? "Reading the run…" : "No spectrum has been fitted yet."),

  /** Try any compound of the library on an unknown, and add the one that is shown. */
  naming(name, pick) {
    const options = (server.library ?? []).filter((each) => !metaboliteNamed(each));
    const other = dropdown("Another compound", ["Try another…", ...options], 0, async (index) => {
      const chosen = options[index - 1];
      if (!chosen) return;
      await get("pattern", { name: chosen }).then((pattern) => { unknownsState.patterns.set(chosen, pattern); pick(chosen); }, (error) => complain(error.message));
    });
    other.style.maxWidth = "11em";
    const add = () => act("decide", { action: "add", metabolite: name });
    return [other, name && server.canFit && el("button.primary.push", { type: "button", title: "Every spectrum is fitted again. This can be stopped, and undone.", onclick: add }, `Add ${name} and refit`)];
  },
};

function complain(message) {
  complaint = message;
  showStatus();
}

const sentence = (text) => text.replace(/^(?!torch_)[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());
let statusShown;

function showStatus() {
  const { fit, refitting = [], readOnly } = server, stop = () => withKey("Stop", null, () => act("stop"));
  const doing = refitting.length ? [`Refitting ${counted(refitting.length, "spectrum", "spectra")} `, refitting.length > 1 && stop()]
    : server.updating ? "Updating…" : decisions.length ? "Decisions saved" : "";
  keepingFocus(() => editor.activity.replaceChildren(...present([server.run && !fit && doing])));
  const state = JSON.stringify([complaint, fit, server.run && readOnly]);
  if (state === statusShown) return;
  statusShown = state;
  keepingFocus(() => document.querySelector("aside").replaceChildren(...present([
    complaint ? el("section.failures.bar", { role: "alert" }, el("span.reason", null, sentence(complaint)), button("Close", null, () => complain(""))) : null,
    fit && el("section.progress", null,
      el("div.bar", null, el("h2", null, "Fitting"), el("progress", { value: fit.progress?.[1] }), fit.progress?.[0], el("span.push"), stop()),
      el("p", null, fit.step), fit.notes.length > 0 && el("ul", null, fit.notes.map((text) => el("li.note", null, text)))),
    server.run && readOnly && !fit ? el("section.bar", null, readOnly, server.canFit && el("button.primary", { type: "button", onclick: () => act("update") }, "Carry on")) : null,
  ])));
}

const FILE_MEANINGS = [
  [/^compounds/, "Each compound's verdict, reason and identifiers."],
  [/^concentrations_wide_/, "Spectra by compounds, in the unit of its name."],
  [/^concentrations_wide/, "Spectra by compounds, as area per proton."],
  [/^concentrations/, "Every value, with its interval, flags and review."],
  [/^verdicts/, "The verdict, flags and review of each cell of the wide tables."],
  [/^samples/, "Each spectrum's quality, and the sample sheet."],
  [/^replicates/, "Each compound's CV in each set of replicates."],
  [/^unknowns/, "The unknown peaks, with their areas."],
  [/^metaboanalyst/, "For MetaboAnalyst."],
  [/^maf/, "For MetaboLights."],
  [/^shifts/, "Each multiplet's fitted position."],
  [/^RelCon/, "In BATMAN's layout."],
  [/^report/, "These pages as one file that opens anywhere, to read only."],
  [/^decisions/, "The decisions of this review."],
];

async function download(name, control) {
  const busy = note(" once it follows the last decision…");
  if (server.behind) control.after(busy);
  try {
    const address = URL.createObjectURL(await (await ask("table", { run: server.run, name })).blob());
    el("a", { href: address, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60_000);
  } catch (error) {
    complain(error.message);
  }
  busy.remove();
}

function tablesView() {
  const place = (name) => FILE_MEANINGS.findIndex(([pattern]) => pattern.test(name));
  const columns = [
    { title: "File", cell: (name) => button(name, "Download", (event) => download(name, event.target)) },
    { title: "Content", cell: (name) => FILE_MEANINGS[place(name)]?.[1] },
  ];
  return el("div.start", null,
    el("section.downloads", null, el("div.bar", null, el("h2", null, "Download"), note("They are in the run's folder too.")),
      new Table(columns, [...server.files ?? []].sort((a, b) => place(a) - place(b))).element),
    el("section", null, el("h2", null, "This run"), el("code", null, server.run === "." ? server.root : `${server.root}/${server.run}`),
      server.command && [el("p.note", null, "This command gives the same tables in a new folder:"), el("code", null, server.command)],
      server.canFit && [el("p.note", null, "Have spectra arrived, or has the sheet changed? Only what is new is fitted."), button("Bring the run up to date", null, () => act("update"))]));
}

VIEWS.set("tables", { label: "Download", shown: () => run, build: () => ({ content: tablesView() }) });
