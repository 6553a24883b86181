// One compound's multiplets laid over each other across the spectra, with those that stray marked.

/** More curves than this hide each other, and take seconds to unpack. Every position is still shown. */
const MOST_OVERLAID = 16;

/** Strays first, up to half, then the others at even steps. */
function chooseOverlaid({ results, multiplets }) {
  const strays = new Set(multiplets.flatMap((multiplet) => multiplet.strays));
  const detected = results.filter((result) => result.detected), pool = detected.length ? detected : results.filter((result) => result.measured);
  const spread = (items, most) => items.filter((_, i) => Math.floor((i * most) / items.length) > Math.floor(((i - 1) * most) / items.length));
  const chosen = spread(pool.filter((result) => strays.has(result.spectrum.index)), MOST_OVERLAID / 2);
  return [...spread(pool.filter((result) => !strays.has(result.spectrum.index)), MOST_OVERLAID - chosen.length), ...chosen];
}

/** The part of one spectrum around one multiplet, scaled by the frame of its close-up. */
function overlayTrace(curves, result, followed, low, high) {
  const position = followed.ppm[result.spectrum.index];
  if (position == null) return null;
  const [own] = multipletsOf(curves, result.name)
    .sort((a, b) => Math.abs(a.position - position) - Math.abs(b.position - position));
  if (!own) return null;
  const first = Math.max(indexAt(curves.ppm, low) - 1, 0), end = indexAt(curves.ppm, high) + 1, ppm = curves.ppm.slice(first, end);
  const regions = curves.regions.map(({ start, end }) => ({ start: start - first, end: Math.min(end - first, ppm.length) }));
  return {
    ppm, regions, frame: { low: own.low, high: own.high }, isStray: followed.strays.includes(result.spectrum.index),
    heights: curves.data.slice(first, end).map((value) => (value - own.bottom) / (own.top - own.bottom)),
  };
}

function drawOverlay(context, width, height, traces, followed, results) {
  const low = Math.min(...traces.map(({ frame }) => frame.low)), high = Math.max(...traces.map(({ frame }) => frame.high));
  const floor = height - 20, ground = floor - 14, across = linear(high, low, 0, width), up = linear(0, 1, ground, 0);
  clipped(context, 0, 0, width, ground, () => {
    for (const { ppm, heights, regions, isStray } of [...traces].sort((a, b) => a.isStray - b.isStray)) {
      const runs = runsBetween(regions, ppm, low, high).map(({ start, end }) => ({ start: Math.max(start, 0), end }));
      strokeRuns(context, runs, (i) => across(ppm[i]), (i) => up(heights[i]), isStray ? COLOURS.stray : `${COLOURS.data}44`);
    }
  });
  for (const { spectrum, detected } of results) {
    const position = followed.ppm[spectrum.index], isStray = followed.strays.includes(spectrum.index);
    if (detected && position != null) fillBox(context, isStray ? COLOURS.stray : `${COLOURS.chosen}99`, across(position) - 0.75, ground + 2, 1.5, 10);
  }
  drawPpmAxis(context, across, low, high, floor, width);
}

/** It gives up once `isWanted()` is false, as when the reader has gone on to another compound. */
async function overlayCards(metabolite, isWanted) {
  // Wide enough for any close-up's frame, which is cut to size when it is drawn.
  const REACH_PPM = 0.15, { name, results, multiplets } = metabolite, chosen = chooseOverlaid(metabolite);
  const ranges = multiplets.map(({ ppm }) => present(ppm)).map((ppm) => extent([{ start: 0, end: ppm.length }], ppm));
  const traces = multiplets.map(() => []);
  // A few at a time, since a whole spectrum's curves are large.
  const fetched = (result) => source.around(result, USUAL_REACH).catch((error) => error), coming = chosen.slice(0, 3).map(fetched);
  for (const [place, result] of chosen.entries()) {
    if (!isWanted()) return null;
    if (chosen[place + 3]) coming.push(fetched(chosen[place + 3]));
    const curves = await coming.shift();
    if (curves instanceof Error) throw curves;
    multiplets.forEach((followed, i) => traces[i].push(overlayTrace(curves, result, followed, ranges[i][0] - REACH_PPM, ranges[i][1] + REACH_PPM)));
  }
  const cards = multiplets.map((followed, i) => {
    const own = present(traces[i]), heading = `Expected at ${formatPpm(followed.expected, 0.001)} ppm`;
    const strays = results.filter(({ spectrum }) => followed.strays.includes(spectrum.index));
    const strayLink = (result, place) => [place ? ", " : "Strays: ",
      link(result.target, result.spectrum.name), ` at ${formatPpm(followed.ppm[result.spectrum.index], 0.001)}`];
    return own.length > 0 && el(strays.length ? "div.card.flagged" : "div.card", null, el("h3", null, heading),
      lazyCanvas(290, 170, `${name} across the spectra. ${heading}`, (...surface) => drawOverlay(...surface, own, followed, results)),
      el("p.note", null, strays.map(strayLink)));
  });
  return [
    el("div.bar", null, note(`${chosen.length} of ${results.length} spectra, each on its own scale.`), el("span.push"),
      legendKey(COLOURS.chosen, "fitted positions"), legendKey(COLOURS.stray, "far from the usual position")),
    el("div.cards", null, cards),
  ];
}
