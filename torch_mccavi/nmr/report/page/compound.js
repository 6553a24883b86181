// One compound across the study: a queue of its spectra, the doubtful first, and the peaks of the one in hand.

const MOST_CARDS = 12, USUALLY_DETECTED = 0.8;
const SHORT_FLAGS = {
  "ambiguous assignment": "ambiguous", "shift at its limit": "at its limit", "match beyond the shift limit": "beyond limit", "area not quantitative": "understated",
};

/** For each of a compound's results, why it deserves a look. */
function doubtsOf({ results, multiplets }) {
  const strays = new Uint16Array(results.length);
  for (const multiplet of multiplets) for (const row of multiplet.strays) strays[row]++;
  const isUsual = countDetected(results) >= USUALLY_DETECTED * results.length;
  return results.map(({ spectrum, area, detected, measured }) => present([
    area.flags,
    strays[spectrum.index] >= Math.max(multiplets.length / 2, 1) && "strayed",
    isUsual && measured && !detected && !spectrum.sample.is_blank && "missing",
  ]));
}

/** The next compound in that direction that is marked "check", or else that has a doubtful value left. */
function nextToCheck(from = -1, direction = 1) {
  const { length } = metabolites, ring = metabolites.map((_, k) => metabolites[(from + direction * (k + 1) + 2 * length) % length]);
  const others = ring.filter((each) => each.index !== from && !each.judged);
  return others.find(hasVerdict("check"))
    ?? others.filter(hasVerdict("use")).find((each) => doubtsOf(each).some((doubts, row) => doubts.length && !each.results[row].review)) ?? ring[0];
}

class CompoundView {
  constructor(metabolite) {
    Object.assign(this, { metabolite, state: {}, zoom: 1, gain: 1, active: 0, panels: [], request: 0 });
    const doubts = doubtsOf(metabolite);
    // The least probable of the doubtful come first. The order is fixed here, so that the queue does not shift under each decision.
    const rank = (result, row) => [result.judged || !doubts[row].length ? 1 : 0, result.probability ?? 1];
    this.order = metabolite.results.map((result, row) => [rank(result, row), row])
      .sort(([a], [b]) => a[0] - b[0] || (a[0] ? 0 : a[1] - b[1])).map(([, row]) => row);
    this.row = this.order[0];
    this.controls = editor?.controls(this);
    [this.top, this.queue, this.heading, this.remarks, this.below] = ["div", "section.queue", "div.bar", "p.note", "div.below"].map((selector) => el(selector));
    this.box = el("div.scroll.panels");
    const tools = [["Zoom in", "+"], ["Zoom out", "-"], ["Taller", "]"], ["Shorter", "["]].map(([label, key]) => button(label, `Key: ${key}`, () => this.press(key)));
    this.content = [this.top, el("div.review", null, this.queue,
      el("section.in-hand", null, this.heading, this.controls?.element, this.remarks, this.box,
        el("div.bar.controls", null, closeUpLegend(), legendKey(COLOURS.rival, "rival"), el("span.push"), tools))),
    el("p.note.controls", null, keyHints([["↓ ↑", "spectrum"], ["N P", "next or previous compound to check"], ...this.controls?.hints ?? []])), this.below];
    // The keys belong to the queue, and not to the list that led here.
    if (document.activeElement?.matches("main select")) document.activeElement.blur();
    this.fill();
  }

  get result() { return this.metabolite.results[this.row]; }

  fill() {
    const { metabolite } = this, { results, verdict } = metabolite, doubts = (this.doubts = doubtsOf(metabolite));
    const open = results.filter((result, row) => doubts[row].length && !result.review).length;
    this.top.replaceChildren(picker("compound", metabolites, metabolite, chip(verdict?.verdict), el("span.reason", null, verdict?.reason), this.controls?.forCompound()));
    const columns = [
      { title: "Spectrum", key: (row) => results[row].spectrum.name, text: (row) => `${results[row].spectrum.name} ${results[row].spectrum.sample.name} ${groupOf(results[row].spectrum)}`, cell: (row) => results[row].spectrum.name },
      { title: units.label, numeric: true, key: (row) => results[row].value, cell: (row) => formatAmount(results[row]) },
      {
        title: "Doubt", key: (row) => present([results[row].review, doubts[row]]).join() || null,
        cell: (row) => [editor?.isRefitting(results[row].spectrum) ? chip("refitting…") : reviewChips(results[row]), !results[row].review && doubts[row].length > 0 && el("span.flag", { title: doubts[row].join(", ") }, SHORT_FLAGS[doubts[row][0]] ?? doubts[row][0])],
      },
    ];
    this.table = new Table(columns, this.order, {
      state: this.state, filter: "Filter the spectra",
      decorate: (line, row) => {
        line.classList.toggle("undone", results[row].review === "rejected");
        line.addEventListener("click", () => this.show(row));
      },
    });
    this.queue.replaceChildren(...present(tableWithBar(this.table, el("h2", null, `${open} of ${results.length} doubtful`))));
    const drawnFrom = [metabolite.multiplets, ...results.map(({ spectrum }) => spectrum)];
    if (drawnFrom.some((each, i) => each !== this.drawnFrom?.[i])) this.fillBelow();
    this.drawnFrom = drawnFrom;
  }

  fillBelow() {
    const { metabolite } = this, measured = this.order.map((row) => metabolite.results[row]).filter((result) => result.measured);
    // The spectrum in hand is drawn first.
    const later = (build) => async () => { await new Promise(requestAnimationFrame); await this.drawing; return build(); };
    this.below.style.minHeight = `${this.below.offsetHeight}px`;
    this.filledWith = metabolite;
    waiting.clear(this.below);
    this.below.replaceChildren(...present([
      measured.length > 1 && fold("section.overlay", "Across the spectra", null, later(() => overlayCards(metabolite, () => this.below.isConnected && this.filledWith === metabolite)), true),
      measured.length > 1 && fold("section.close-ups", "Side by side", "In the order of the queue, each on its own scale.", later(() => sideBySide(measured))),
      measured.length > 0 && groups.length > 1 && fold("section.by-group", "By group", "A bar is the median, a ring is an upper bound, and orange is flagged.", () => groupPlot(metabolite)),
      measured.length > 0 && hasRunOrder() && fold("section.drift", "With run order", null, () => driftPlot([metabolite], { width: 800, height: 220 })),
    ]));
  }

  show(row = this.row) {
    if (row !== this.row) this.gain = 1;
    this.row = row;
    const { result } = this, { spectrum } = result;
    history.replaceState(null, "", (VIEWS.get("metabolite").last = result.target));
    this.table.choose(row);
    this.heading.replaceChildren(...present([
      el("h2", null, link(`${result.inSpectrum}/0`, spectrum.name)), note(present([spectrum.sample.name !== spectrum.name && spectrum.sample.name, groupOf(spectrum)]).filter(Boolean).join(" · ")),
      el("b.value", null, formatAmount(result), result.value != null && units.suffix), note(formatInterval(result)),
      result.probability != null && el("span.note", { title: "The probability that it is present and these peaks are its own" }, `P ${result.probability.toFixed(2)}`, result.q != null && ` · q ${asPercent(result.q)}`),
      el("span", null, editor?.isRefitting(spectrum) && chip("refitting…"), reviewChips(result), flagChips([...new Set([...this.doubts[row], ...result.flags])])),
    ]));
    this.remarks.textContent = remarksOn(result).join(" ");
    this.controls?.update();
    const wanted = JSON.stringify([row, spectrum.record, this.zoom, this.gain]);
    if (wanted !== this.drawn) this.drawing = this.drawPanels(result);
    this.drawn = wanted;
  }

  async drawPanels(result) {
    const request = ++this.request, { zoom, gain, controls } = this;
    this.panels = [];
    this.box.inert = true;
    let content = note("None of its multiplets lies in this spectrum's regions.");
    try {
      const curves = result.measured && await source.around(result, Math.max(zoom, 1) * USUAL_REACH);
      if (request !== this.request) return;
      const room = { width: this.box.offsetWidth - 12, height: this.box.offsetHeight };
      if (curves) {
        this.panels = buildPanels(curves, result, { zoom, gain }, room, controls?.canMove && ((multiplet, ppm, forAll) => controls.move(multiplet, ppm, forAll)));
        content = this.panels.map((panel) => panel.element);
      }
    } catch (error) {
      if (request !== this.request) return;
      content = plotFailure(error);
    }
    this.box.replaceChildren(...present([content]));
    this.box.inert = false;
    this.activate(this.active);
  }

  /** Choose the multiplet that the arrow keys move. */
  activate(index) {
    const movable = this.panels.filter((panel) => panel.template);
    this.active = movable[index] ? index : 0;
    movable.forEach((panel, place) => panel.element.classList.toggle("active", place === this.active && movable.length > 1));
    return movable[this.active];
  }

  step(by) {
    const { rows } = this.table;
    this.show(rows[clamp(rows.indexOf(this.row) + by, 0, rows.length - 1)]);
  }

  press(key, event) {
    const scale = (name, factor, least, most) => { this[name] = clamp(this[name] * factor, least, most); this.show(); };
    const go = (direction) => { location.hash = nextToCheck(this.metabolite.index, direction).target; };
    const actions = new Map(Object.entries({
      arrowdown: () => this.step(1), arrowup: () => this.step(-1), n: () => go(1), p: () => go(-1),
      "+": () => scale("zoom", 0.5, 0.25, 16), "=": () => scale("zoom", 0.5, 0.25, 16), "-": () => scale("zoom", 2, 0.25, 16),
      "]": () => scale("gain", 2, 1 / 64, 1024), "[": () => scale("gain", 0.5, 1 / 64, 1024),
    }));
    const action = actions.get(key.toLowerCase());
    action?.();
    return Boolean(action) || this.controls?.press(key, event);
  }

  /** False if the compound has gone, or the spectra have changed. */
  update() {
    const metabolite = metaboliteNamed(this.metabolite.name);
    if (metabolite?.results.length !== this.order.length) return false;
    this.metabolite = metabolite;
    keepingFocus(() => { this.fill(); this.show(); });
    return true;
  }
}

const keyHints = (hints) => hints.map(([keys, meaning]) => [keys.split(" ").map((key) => [el("kbd", null, key), " "]), `${meaning}\u2003`]);

async function sideBySide(results) {
  const cards = el("div.cards"), more = button("Show more", null, () => extend());
  async function extend() {
    more.hidden = true;
    for (const result of results.slice(cards.children.length, cards.children.length + MOST_CARDS)) {
      cards.append(closeUpCard(await source.around(result, USUAL_REACH), result, link(result.target, result.spectrum.name), false));
    }
    more.hidden = cards.children.length === results.length;
  }
  await extend();
  return [cards, more];
}

function compoundView(metabolite) {
  const view = new CompoundView(metabolite);
  return {
    content: view.content,
    focus: (number) => view.show(metabolite.results[number - 1] ? number - 1 : undefined),
    press: (key, event) => view.press(key, event),
    update: () => view.update(),
    panels: () => view.panels,
  };
}
