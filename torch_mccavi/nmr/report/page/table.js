// A table that sorts, filters and scrolls. Rows are made as they come into view.

const ROWS_AT_ONCE = 100;

class Table {
  /**
   * A column has a `title`, a `cell(row)`, and may have a sort `key(row)`, a `hint`, and be `numeric`.
   * `state` holds the order, filter and place, and can outlive the table. `decorate(tr, row)` sees each row shown.
   * `filter` labels `this.search`, which looks through the keys that are text.
   */
  constructor(columns, rows, { state = {}, decorate, filter } = {}) {
    Object.assign(this, { columns: present(columns), state, decorate });
    this.headings = this.columns.map((column, index) =>
      el(column.numeric ? "th.number" : "th", { scope: "col", title: column.hint },
        column.key ? button(column.title, column.hint ?? "Sort", () => this.sortBy(index)) : column.title));
    this.body = el("tbody");
    this.footer = el("p.note");
    this.box = el("div.scroll", { onscroll: () => this.scrolled() }, el("table", null, el("thead", null, el("tr", null, this.headings)), this.body));
    this.element = [this.box, this.footer];
    this.search = filter && el("input.push", {
      type: "search", placeholder: "Filter", "aria-label": filter, value: state.text,
      oninput: (event) => { state.text = event.target.value; this.setRows(this.given); },
    });
    const top = state.top;
    this.setRows(rows, state.count);
    if (top) requestAnimationFrame(() => { this.box.scrollTop = top; });
  }

  sortBy(index) {
    const state = this.state;
    state.falling = state.column === index ? !state.falling : Boolean(this.columns[index].numeric);
    state.column = index;
    this.setRows(this.given);
  }

  setRows(rows, count = 0) {
    const { column, falling, text } = this.state, words = (text ?? "").toLowerCase().split(/\s+/).filter(Boolean);
    const searched = this.columns.filter(({ key, numeric }) => key && !numeric);
    const matches = (row) => {
      const own = searched.map(({ key, text }) => (text ?? key)(row) ?? "").join(" ").toLowerCase();
      return words.every((word) => own.includes(word));
    };
    this.given = rows;
    this.rows = rows = words.length ? rows.filter(matches) : rows;
    if (this.columns[column]?.key) {
      const compare = (a, b) => (typeof a === "string" ? textOrder(a, b) : a - b) * (falling ? -1 : 1);
      this.rows = rows.map((row) => [this.columns[column].key(row), row])
        .sort(([a], [b]) => (a == null || b == null ? (a == null) - (b == null) : compare(a, b)))
        .map(([, row]) => row);
    }
    this.headings.forEach((heading, index) => {
      heading.ariaSort = index === column ? (falling ? "descending" : "ascending") : null;
    });
    this.body.replaceChildren();
    if (!count) this.box.scrollTop = 0;
    this.extend(Math.max(count, ROWS_AT_ONCE));
    this.footer.textContent = rows.length ? "" : "Nothing matches.";
  }

  extend(count) {
    this.body.append(...this.rows.slice(this.body.children.length, count).map((row) => {
      const line = el("tr", null, this.columns.map(({ cell, numeric }) => el(numeric ? "td.number" : "td", null, cell(row))));
      this.decorate?.(line, row);
      return line;
    }));
    this.state.count = this.body.children.length;
  }

  scrolled() {
    const { scrollTop, scrollHeight, clientHeight } = this.box;
    this.state.top = scrollTop;
    if (scrollTop + 2 * clientHeight > scrollHeight) this.extend(this.state.count + ROWS_AT_ONCE);
  }

  /** Mark one row, or none, and bring it into view. */
  choose(row) {
    const place = this.rows.indexOf(row), box = this.box;
    this.extend(place + 1);
    this.body.querySelector(".chosen")?.classList.remove("chosen");
    const line = this.body.children[place];
    line?.classList.add("chosen");
    if (line) box.scrollTop = clamp(box.scrollTop, line.offsetTop + 2 * line.offsetHeight - box.clientHeight, line.offsetTop - 30);
  }
}

/** The columns that show a result's amount, its interval, and both on a scale that holds `results`. */
function amountColumns(results) {
  const scale = decadeScale(results.map((result) => result.value));
  const relativeWidth = ({ detected, amount }) => (detected && amount.mean > 0 ? (amount.upper - amount.lower) / amount.mean : null);
  return [
    { title: units.label, numeric: true, cell: formatAmount, key: (result) => result.value },
    { title: "95% interval", hint: "Sort by relative width", numeric: true, cell: formatInterval, key: relativeWidth },
    {
      title: scale.heading,
      hint: "Logarithmic scale, with a line at each power of ten. A grey bar ends at an upper bound.",
      cell: (result) => scale.bar(result.amount, result.value, !result.detected),
    },
  ];
}

const nameColumn = (title, subject, target = (row) => subject(row).target) =>
  ({ title, cell: (row) => link(target(row), subject(row).name), key: (row) => subject(row).name });
const textColumn = (title, key) => ({ title, key: (row) => key(row) || null, cell: key });
const numberColumn = (title, key, format = formatNumber) => ({ title, numeric: true, key, cell: (row) => format(key(row)) });
const flagsColumn = {
  title: "Flags",
  cell: (result) => [reviewChips(result), flagChips(result.flags), result.rival && note(`or ${rivalOf(result)}`)],
  key: (result) => present([result.flags, result.review, result.byHand && "set by hand"]).join() || null,
};
