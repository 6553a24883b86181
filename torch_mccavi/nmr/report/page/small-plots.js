// Close-ups, convergence traces and interval bars.

const closeUpLegend = () => [
  legendKey(COLOURS.data, "data"),
  legendKey(COLOURS.chosen, "this compound"),
  legendKey(COLOURS.rest, "everything else"),
  note("▲ fitted  △ expected"),
];

function drawMarker(context, x, y, filled) {
  context.beginPath();
  for (const [dx, dy] of [[0, 0], [4, 7], [-4, 7]]) context.lineTo(x + dx, y + dy);
  context.closePath();
  Object.assign(context, { strokeStyle: COLOURS.text, fillStyle: COLOURS.text, lineWidth: 1 });
  if (filled) context.fill();
  else context.stroke();
}

/** `frame` may differ from the multiplet's own. Gives the functions from ppm and intensity to pixels. */
function drawCloseUp(context, width, height, curves, multiplet, frame = multiplet, colour = COLOURS.chosen) {
  const { ppm, data, fitted, wavelets } = curves, { low, high } = frame, { baseline } = multiplet;
  const own = metaboliteCurve(curves, multiplet.result), floor = height - 20, ground = floor - 8;
  const across = linear(high, low, 0, width), up = linear(frame.bottom, frame.top, ground, 0);
  const runs = runsBetween(curves.regions, ppm, low, high), x = (i) => across(ppm[i]);
  clipped(context, 0, 0, width, ground, () => {
    fillBox(context, COLOURS.wash, 0, 0, width, ground);
    for (const { start, end } of runs) context.clearRect(x(end - 1), 0, x(start) - x(end - 1), ground);
    if (frame.other) fillRuns(context, runs, x, (i) => up(baseline + frame.other[i]), up(baseline), `${frame.otherColour}55`);
    fillRuns(context, runs, x, (i) => up(baseline + own[i]), up(baseline), `${colour}55`);
    strokeRuns(context, runs, x, (i) => up(fitted[i] + wavelets[i] - own[i]), COLOURS.rest);
    strokeRuns(context, runs, x, (i) => up(baseline + own[i]), colour);
    strokeRuns(context, runs, x, (i) => up(data[i]), COLOURS.data, 1.1);
  });
  drawMarker(context, across(multiplet.expected), ground, false);
  drawMarker(context, across(multiplet.position), ground, true);
  drawPpmAxis(context, across, low, high, floor, width);
  return { across, up, ground };
}

function drawPpmAxis(context, across, low, high, floor, width) {
  fillBox(context, COLOURS.rule, 0, floor, width, 1);
  const step = roundStep((high - low) / 5.4), margin = (high - low) * 0.08;
  for (const tick of ticksBetween(low + margin, high - margin, step)) {
    drawTick(context, formatPpm(tick, step), across(tick), floor);
  }
}

function rivalOf({ rival }) {
  if (!rival) return "";
  const [name, ppm] = rival;
  return ppm == null ? name : `${name} at ${ppm.toFixed(3)} ppm`;
}

/** The other explanation of a doubtful result, in a sentence. */
function rivalInWords({ rival: [name, ppm, amount], detected, area }) {
  const peak = ppm == null ? "peak" : `peak at ${ppm.toFixed(3)} ppm`, owner = name === "unknown peak" ? "an unlisted compound" : name;
  if (name === "absence") return "It may be absent, and the match chance.";
  if (!(amount > 0)) return `The ${peak} may belong to ${owner} instead.`;
  return `The ${peak} may be this compound's, and not that of ${owner}${detected ? `: it would then have ${asPercent(amount / area.mean)} of this amount` : ""}.`;
}

const remarksOn = (result) => present([result.rival && rivalInWords(result), result.flags.map((flag) => editor?.advice[flag] ?? run.advice[flag])]);

/** A card with all the multiplets of one result. Each links to its place in the spectrum. */
function closeUpCard(curves, result, heading, explains = true) {
  const multiplets = multipletsOf(curves, result.name);
  const figures = multiplets.map((multiplet, index) => {
    const position = `${formatPpm(multiplet.position, 0.001)} ppm`, shift = multiplet.position - multiplet.expected;
    const title = `Shift ${shift.toFixed(4)} ppm from the expected position; area ${formatNumber(multiplet.areaRatio)} times what its protons imply`;
    const canvas = lazyCanvas(194, 132, `${result.name} at ${position}`,
      (...surface) => drawCloseUp(...surface, curves, multiplet));
    const caption = `${position} · ${formatNumber(multiplet.width, 2)} Hz wide`;
    return el("a.plot", { href: `${result.inSpectrum}/${index + 1}`, title },
      el("figure", null, canvas, el("figcaption", null, caption)));
  });
  const unit = result.value != null ? units.suffix : "";
  return el(result.flags.length ? "div.card.flagged" : "div.card", null,
    el("div.bar", null, el("h3", null, heading), result.probability != null &&
      el("span.note.push", { title: "The probability that it is present and these peaks are its own" }, `P ${result.probability.toFixed(2)}`, result.q != null && ` · q ${result.q}`)),
    el("div.bar", null, el("span", null, formatAmount(result), unit), note(formatInterval(result))),
    el("div.cards", null, figures),
    el("div.bar", null, el("span", null, reviewChips(result), flagChips(result.flags))),
    explains && remarksOn(result).map((text) => el("div.bar", null, note(text))));
}

function drawTrace(context, width, height, { iterations, burnIn, stride }, values, band) {
  const runs = [{ start: 0, end: values.length }], ends = present([band?.lower, band?.upper]);
  const [lowest, highest] = extent(runs, values), left = 56, right = width - 18, floor = height - 20;
  const low = Math.min(lowest, ...ends), high = Math.max(highest, ...ends);
  const across = linear(0, iterations - 1, left, right), up = linear(low, high, floor - 6, 6);
  fillBox(context, COLOURS.wash, left, 0, across(Math.min(burnIn, iterations - 1)) - left, floor);
  if (ends.length === 2) {
    fillBox(context, `${COLOURS.metabolites}22`, left, up(band.upper), right - left, up(band.lower) - up(band.upper));
  }
  strokeRuns(context, runs, (i) => across(i * stride), (i) => up(values[i]), COLOURS.metabolites, 1.2);
  const digits = Math.min(digitsFor({ mean: high, lower: low, upper: high }), 4);
  for (const end of [low, high]) drawText(context, formatNumber(end, digits), left - 4, up(end), "right");
  fillBox(context, COLOURS.rule, left, floor, right - left, 1);
  for (const iteration of [1, iterations]) drawTick(context, iteration, across(iteration - 1), floor);
}

function traceCard(name, traces, values, band) {
  return el("div.card", null, el("div.bar", null, el("h3", null, name)),
    lazyCanvas(188, 84, `${name} at each iteration`, (...surface) => drawTrace(...surface, traces, values, band)));
}

/** A logarithmic scale over whole decades that holds the values, and draws bars on itself. */
function decadeScale(values) {
  const positive = values.filter((value) => value > 0).map(Math.log10);
  const [lowest, highest] = extent([{ start: 0, end: positive.length }], positive);
  const last = Math.floor(highest) + 1, first = Math.max(Math.floor(lowest - 0.05), last - 6);
  const percent = (value) => clamp(linear(first, last, 0, 100)(Math.log10(Math.max(value, 0))), 0, 100);
  const power = (exponent) => formatNumber(10 ** exponent, 1);
  return {
    heading: el("span.ends", null, el("span", null, power(first)), el("span", null, power(last))),
    bar({ lower, upper }, mark, isBound) {
      const from = percent(lower), to = percent(upper ?? Infinity);
      return mark != null && el(isBound ? "div.range.bound" : "div.range", { style: `--decade:${100 / (last - first)}%` },
        el("i", { style: `left:${from}%;width:${to - from}%` }), el("b", { style: `left:${percent(mark)}%` }));
    },
  };
}
