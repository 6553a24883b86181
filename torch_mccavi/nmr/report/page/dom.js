// Elements and numbers. Text only ever enters the page as text nodes, never as markup.

const FLAG_MEANINGS = {
  "ambiguous assignment": "Another explanation is plausible too: other peaks could be this compound, or these peaks another.",
  "shift at its limit": "A multiplet moved as far as it may, so its true peak may lie further off.",
  "match beyond the shift limit": "Peaks further off than a multiplet may move could be this compound, or it fits but for a missing multiplet.",
  "area not quantitative": "This compound's signal understates its amount, as when water suppression saturates urea.",
  "cut by the regions": "The fitted regions cut off part of even its most complete multiplet. Widen them.",
  "poor fit": "The template does not match the shape of the data, or the multiplets' areas disagree.",
  "not converged": "The fit ended before this value had settled.",
  "reference not detected": "This spectrum has no values in mM. Choose area per proton at the top right.",
  "creatinine not detected": "This spectrum has no normalised values. Choose another unit at the top right.",
  "creatinine flagged": "Creatinine has a flag of its own, which puts all of this spectrum's normalised values in doubt.",
  "upside down": "Most of this spectrum's peaks point down.",
  "magnitude mode": "The modulus of this spectrum was exported, not its real part.",
  "badly phased": "This spectrum's phase is far off.",
  "mirrored axis": "This spectrum's intensities run against its ppm axis.",
  "stretched axis": "This spectrum's ppm axis is too long or too short.",
  "wrong MHz": "The couplings show another spectrometer frequency than the one given.",
  "little explained": "The listed compounds account for little of this spectrum.",
  "broad standard": "Protein may hide part of the reference, so that every mM is too high.",
  "axis off": "The axis was not aligned, and the peaks lie beyond their shift limits.",
  "axis uncertain": "A few peaks overruled the standard in placing this spectrum's axis.",
  "doubtful phasing": "The FID's automatic phasing may be wrong. The spectrum's page says why.",
  strayed: "Its peaks lie far from where they do in the other spectra.",
  missing: "It is detected in most of the other spectra.",
  "reference rejected": "The review has rejected the reference, so this spectrum has no values in mM.",
  "creatinine rejected": "The review has rejected creatinine, so this spectrum has no normalised values.",
  "reference flagged": "The reference has a flag of its own, which puts all of this spectrum's mM in doubt.",
};

/** Make an element from "tag.class.class", attributes or on-event handlers, and children. */
function el(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = tag.startsWith("svg:") ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4)) : document.createElement(tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child !== false && child != null);
const textOrder = new Intl.Collator(undefined, { numeric: true }).compare;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const counted = (count, one, many) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
const note = (...children) => el("span.note", null, children);
const button = (label, title, onclick) => el("button", { type: "button", title, onclick }, label);
const link = (target, text) => el("a", { href: target }, text);
const flagChips = (flags) => flags.map((flag) => el("span.flag", { title: present([FLAG_MEANINGS[flag], run.advice[flag]]).join(" ") || null }, flag));
const legendKey = (colour, label) => el("span.key", { style: `--colour:${colour}` }, label);
const asPercent = (share) => (share == null ? "–" : `${(100 * share).toFixed(Math.abs(share) < 0.1 ? 1 : 0)}%`);
const CHIP_STYLES = { use: ".good", accepted: ".good", check: "", "do not use": ".bad", rejected: ".bad", "set by hand": ".plain" };
const chip = (text) => text ? el(`span.flag${CHIP_STYLES[text] ?? ".plain"}`, null, text) : null;
const reviewChips = (result) => [chip(result.byHand && "set by hand"), chip(result.review)];

/** Which folds the reader has opened or closed, by their heading. */
const folds = new Map();

/** A section that is built when it is first opened. `build` may be async. */
function fold(selector, heading, hint, build, open = false) {
  const body = el("div");
  let built = false;
  const fill = async () => {
    if (built || !details.open) return;
    built = true;
    body.append(...present([await Promise.resolve(build()).catch(plotFailure)]));
  };
  const details = el("details", { open: folds.get(heading) ?? open, ontoggle: () => { folds.set(heading, details.open); fill(); } },
    el("summary", null, el("h2", null, heading), hint && note(hint)), body);
  fill();
  return el(selector, null, details);
}

const plotFailure = (error) => el("p.failure", null,
  editor ? error.message : `The plots cannot be shown: the file is damaged, or the browser is older than 2023. (${error})`);

function dropdown(label, options, chosen, onchange) {
  const items = options.map((text, index) => el("option", { selected: index === chosen }, text));
  return el("select", { "aria-label": label, onchange: (event) => onchange(event.target.selectedIndex) }, items);
}

function formatNumber(value, digits = 3) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size === Infinity) return "∞";
  if (size >= 1e6 || size < 1e-4) return value.toExponential(digits - 1).replace("e+", "e");
  return size >= 10 ** digits - 0.5 ? Math.round(value).toLocaleString("en") : value.toPrecision(digits);
}

/** Enough digits to tell the ends of the interval apart. */
function digitsFor({ mean, lower, upper }) {
  return upper > lower && mean > 0 ? clamp(Math.ceil(Math.log10(mean / (upper - lower))) + 1, 2, 5) : 3;
}

function formatAmount(result) {
  const amount = result.amount;
  if (!result.measured) return "–";
  if (amount.mean == null) return note("not available");
  if (result.detected) return formatNumber(amount.mean, Math.max(digitsFor(amount), 3));
  return `< ${formatNumber(amount.upper ?? Infinity)}`;
}

function formatInterval(result) {
  const amount = result.amount;
  if (!result.measured) return note("outside the regions");
  if (!result.detected) return note("not detected");
  if (amount.mean == null) return "";
  if (units.index && amount.lower === amount.upper) return note("reference");
  return [amount.lower, amount.upper ?? Infinity].map((end) => formatNumber(end, digitsFor(amount))).join(" – ");
}
