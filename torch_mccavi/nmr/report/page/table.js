// A table that sorts, and shows a page of rows at a time.

class Table {
  /**
   * A column has a `title`, a `cell(row)`, and may have a sort `key(row)`, a `hint`, and be `numeric`.
   * `state` holds the order and the page, and can outlive the table. `decorate(tr, row)` sees each row shown.
   */
  constructor(columns, rows, { pageSize = Infinity, state = {}, decorate } = {}) {
    Object.assign(this, { columns, pageSize, state, decorate });
    this.headings = columns.map((column, index) =>
      el(column.numeric ? "th.number" : "th", { scope: "col", title: column.hint },
        column.key ? button(column.title, column.hint ?? "Sort", () => this.sortBy(index)) : column.title));
    this.body = el("tbody");
    this.footer = el("div");
    const table = el("table", null, el("thead", null, el("tr", null, this.headings)), this.body);
    this.element = [el("div.scroll", null, table), this.footer];
    this.setRows(rows, state.page);
  }

  sortBy(index) {
    const state = this.state;
    state.falling = state.column === index ? !state.falling : Boolean(this.columns[index].numeric);
    state.column = index;
    this.setRows(this.given);
  }

  setRows(rows, page = 0) {
    const { column, falling } = this.state;
    this.given = this.rows = rows;
    if (column !== undefined) {
      const compare = (a, b) => (typeof a === "string" ? textOrder(a, b) : a - b) * (falling ? -1 : 1);
      this.rows = rows.map((row) => [this.columns[column].key(row), row])
        .sort(([a], [b]) => (a == null || b == null ? (a == null) - (b == null) : compare(a, b)))
        .map(([, row]) => row);
    }
    this.headings.forEach((heading, index) => {
      heading.ariaSort = index === column ? (falling ? "descending" : "ascending") : null;
    });
    this.showPage(page);
  }

  showPage(page) {
    this.state.page = page;
    const first = page && page * this.pageSize;
    this.body.replaceChildren(...this.rows.slice(first, first + this.pageSize).map((row) => {
      const line = el("tr", null, this.columns.map(({ cell, numeric }) => el(numeric ? "td.number" : "td", null, cell(row))));
      this.decorate?.(line, row);
      return line;
    }));
    this.footer.replaceChildren(
      this.rows.length ? pager(this.rows.length, this.pageSize, page, (next) => this.showPage(next)) : note("Nothing matches."));
  }
}

function pager(count, pageSize, page, onturn) {
  if (count <= pageSize) return "";
  const first = page * pageSize, last = Math.min(first + pageSize, count);
  const turn = (label, next, disabled) => el("button", { type: "button", disabled, onclick: () => onturn(next) }, label);
  return el("div.bar.controls", null, turn("Previous", page - 1, page === 0), turn("Next", page + 1, last === count),
    note(`${first + 1}–${last} of ${count.toLocaleString("en")}`));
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
const flagsColumn = { title: "Flags", cell: (result) => [flagChips(result.flags), note(result.byHand && "set by hand ", result.rival && `or ${rivalOf(result)}`)], key: (result) => result.flags.join() || null };
