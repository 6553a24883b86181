// A compound's multiplets in one spectrum, large enough to judge, with its rival beside them and a way to point at a peak.

const LEAST_REACH_PPM = 0.03, SEARCH_REACH_PPM = 0.08, SNAP_PPM = 0.0025, LINE_PPM = 0.0008, SNAP_STEP_PPM = 0.0002;

const interpolate = (ppm, values, at) => {
  const i = clamp(indexAt(ppm, at), 1, ppm.length - 1);
  return linear(ppm[i - 1], ppm[i], values[i - 1], values[i])(clamp(at, ppm[i - 1], ppm[i]));
};

/** A multiplet's shape, to be tried against the data elsewhere. */
class Template {
  constructor(curves, { curve, first, height, position, width }, isShown) {
    const shown = Array.from(curve.keys()).filter((i) => curve[i] > 0.05 * height), [from, to] = [shown[0], shown.at(-1)];
    const halfWidth = (width ?? 1.5) / 1200;
    // A compound that was fitted as absent has no curve, and is tried as a single line.
    this.points = shown.length > 4
      ? Array.from({ length: to - from + 1 }, (_, k) => [curves.ppm[first + from + k] - position, curve[from + k] / height])
      : Array.from({ length: 21 }, (_, k) => [(k - 10) * 0.4 * halfWidth, 1 / (1 + ((k - 10) * 0.4) ** 2)]);
    Object.assign(this, { curves, fitted: isShown ? position : null });
    this.reach = Math.max(...this.points.filter(([, weight]) => weight > 0.3).map(([offset]) => Math.abs(offset)), SNAP_PPM);
  }

  /** Their correlation, and the greatest height at which the template's tall lines all stay under the data. */
  match(ppm) {
    const { points } = this, { length } = points, values = points.map(([offset]) => interpolate(this.curves.ppm, this.curves.data, ppm + offset));
    const base = values.reduce((a, b) => Math.min(a, b));
    let t = 0, d = 0, tt = 0, dd = 0, td = 0, height = Infinity;
    points.forEach(([, weight], i) => {
      const value = values[i] - base;
      t += weight, d += value, tt += weight ** 2, dd += value ** 2, td += weight * value;
      if (weight > 0.6) height = Math.min(height, value / weight);
    });
    return { ppm, height, base, score: (td - (t * d) / length) / Math.sqrt((tt - t ** 2 / length) * (dd - d ** 2 / length)) || 0 };
  }

  scan(low, high) { return ticksBetween(low, high, SNAP_STEP_PPM).map((ppm) => this.match(ppm)); }
  /** The best place that has one of its lines near `ppm`, so that a click on any line of a multiplet serves. */
  snap(ppm) {
    const covers = (match, within = SNAP_PPM) =>
      Math.abs(match.ppm - ppm) < within || this.points.some(([offset, weight]) => weight > 0.3 && Math.abs(match.ppm + offset - ppm) < within - LINE_PPM);
    // A click on the multiplet as it is fitted confirms it, even where a neighbour's lines are taller.
    if (this.fitted != null && covers({ ppm: this.fitted }, 1.5 * LINE_PPM)) return this.match(this.fitted);
    const worth = (match) => match.score * match.height;
    return this.scan(ppm - this.reach, ppm + this.reach).filter((match) => covers(match)).reduce((best, match) => (worth(match) > worth(best) ? match : best), this.match(ppm));
  }
  /** The next place beyond `ppm`, in that direction, where it matches. */
  next(ppm, end, noise) {
    const matches = this.scan(Math.min(ppm, end), Math.max(ppm, end));
    if (end < ppm) matches.reverse();
    return matches.find(({ score, height }, i) => i > 2 && score > 0.6 && height > 4 * noise && score >= matches[i - 1].score && score > matches[i + 1]?.score);
  }
}

class Panel {
  /** `view` has `zoom`, `gain` and the `width` and `height`. `onpick(ppm)` makes it clickable. */
  constructor(curves, multiplet, view, { caption, rivalPpm, other, isRival, onpick }) {
    Object.assign(this, { curves, multiplet, view, rivalPpm, isRival });
    const { low, high, position, expected, bottom, top, result } = multiplet, places = present([position, expected, rivalPpm]);
    const centre = (Math.min(...places) + Math.max(...places)) / 2, pattern = (high - low) / 2;
    const reach = view.zoom * Math.max(pattern, view.isLost && !isRival ? SEARCH_REACH_PPM : LEAST_REACH_PPM, Math.abs(places.at(-1) - centre) + 0.02, Math.abs(position - centre) + 0.02);
    const [lowest, highest] = extent(runsBetween(curves.regions, curves.ppm, centre - reach, centre + reach), curves.data);
    // A tall neighbour is cut off, but there is room for the peak at its usual height in the study.
    const usual = isRival ? 0 : (view.usualArea * multiplet.height) / result.area.mean || (view.isLost && view.usualArea ? Infinity : 0);
    const ceiling = Math.max(top, Math.min(highest * 1.06 - bottom * 0.06, bottom + 2.5 * Math.max(top - bottom, usual)));
    const floor = Math.max(Math.min(bottom, lowest), bottom - (ceiling - bottom) / 2);
    this.frame = { low: centre - reach, high: centre + reach, bottom: floor, top: floor + (ceiling - floor) / view.gain, other, otherColour: isRival ? COLOURS.chosen : COLOURS.rival };
    this.canvas = el(onpick ? "canvas.movable" : "canvas", { style: `width:${view.width}px;height:${view.height}px`, role: "img", "aria-label": `${result.name} at ${formatPpm(position, 0.001)} ppm` });
    this.element = el(isRival ? "figure.panel.rival" : "figure.panel", null, this.canvas, el("figcaption", null, caption));
    if (onpick) {
      this.template = new Template(curves, multiplet, !view.isLost);
      const aim = (event) => {
        const ppm = linear(0, view.width, this.frame.high, this.frame.low)(event.offsetX);
        this.point(event.altKey ? this.template.match(ppm) : this.template.snap(ppm));
      };
      this.canvas.addEventListener("pointermove", aim);
      this.canvas.addEventListener("pointerleave", () => this.point(null));
      this.canvas.addEventListener("click", (event) => { aim(event); onpick(this.ghost.ppm, event.shiftKey); });
    }
    this.draw();
  }

  /** Show where the multiplet would go. */
  point(ghost) {
    this.ghost = ghost;
    this.draw();
  }
  step(direction, isFine, noise) {
    const from = this.ghost?.ppm ?? this.multiplet.position;
    this.point(isFine ? this.template.match(from + direction * 0.0005) : this.template.next(from, direction > 0 ? this.frame.high : this.frame.low, noise) ?? this.ghost);
  }

  draw() {
    const { width, height } = this.view, context = freshContext(this.canvas, width, height), { ghost } = this;
    const { across, up, ground } = drawCloseUp(context, width, height, this.curves, this.multiplet, this.frame, this.isRival ? COLOURS.rival : COLOURS.chosen);
    const mark = (ppm, text, colour, y) => {
      fillBox(context, `${colour}88`, across(ppm), y + 8, 1, ground - y - 8);
      drawText(context, text, clamp(across(ppm), 50, width - 50), y, "center", colour);
    };
    if (this.rivalPpm != null) mark(this.rivalPpm, "peak in question", COLOURS.rival, 8);
    if (!ghost) return;
    const { points } = this.template;
    mark(ghost.ppm, `move to ${ghost.ppm.toFixed(4)}`, COLOURS.metabolites, 22);
    clipped(context, 0, 0, width, ground, () => strokeRuns(context, [{ start: 0, end: points.length }],
      (i) => across(ghost.ppm + points[i][0]), (i) => up(ghost.base + ghost.height * points[i][1]), COLOURS.metabolites, 2));
  }
}

/** The compound's own panels, and then its rival's. `room` is the width and height that they share. */
function buildPanels(curves, result, view, room, onpick) {
  const [rivalName, rivalPpm] = result.rival ?? [], own = multipletsOf(curves, result.name);
  const usualArea = medianOf(result.metabolite.results.filter((each) => each.counts).map((each) => each.area.mean));
  view = { ...view, usualArea, isLost: !result.detected && !(result.area.mean > usualArea / 4) };
  // Where they do not all fit in view, those that stand out most come first.
  const clearness = ({ height, top, bottom }) => height / (top - bottom);
  if (own.length > 6) own.sort((a, b) => clearness(b) - clearness(a));
  const distance = (multiplet) => Math.abs(multiplet.position - rivalPpm);
  const rivals = multipletsOf(curves, rivalName).sort((a, b) => distance(a) - distance(b)).slice(0, 3);
  const nearest = rivalPpm != null && [...own].sort((a, b) => distance(a) - distance(b))[0];
  const count = own.length + rivals.length, columns = count > 6 ? 4 : count === 4 ? 2 : Math.min(count, 3);
  const size = {
    width: Math.floor(Math.max(room.width / columns - 17, 180)),
    height: Math.floor(clamp(room.height / Math.ceil(count / columns) - 34, 125, 380)),
  };
  const curveOf = (multiplets) => multiplets.length > 0 && metaboliteCurve(curves, multiplets[0].result);
  const where = ({ position }) => `${formatPpm(position, 0.001)} ppm`;
  return [
    ...own.map((multiplet, index) => new Panel(curves, multiplet, { ...view, ...size }, {
      caption: [onpick && own.length > 1 && index < 9 && [el("kbd", null, index + 1), " "], `${where(multiplet)} · ${formatNumber(multiplet.width, 2)} Hz wide`],
      rivalPpm: multiplet === nearest ? rivalPpm : null, other: curveOf(rivals), onpick: onpick && ((...picked) => onpick(multiplet, ...picked)),
    })),
    ...rivals.map((multiplet) => new Panel(curves, multiplet, { ...view, ...size }, { caption: `Rival: ${rivalName}, ${where(multiplet)}`, other: curveOf(own), isRival: true })),
  ];
}
