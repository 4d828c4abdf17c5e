// Sorts and filters the moments table. Only the first rows stay in the page, so that ten
// thousand of them respond at once.
(() => {
  const FIRST_ROWS = 300;
  const byId = (id) => document.getElementById(id);
  const body = byId("moments").tBodies[0];
  const headings = [...byId("moments").tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  const rows = [...body.rows].map((element) => ({
    element,
    keys: [...element.cells].map((cell) =>
      "value" in cell.dataset ? parseFloat(cell.dataset.value) : cell.textContent),
  }));
  let limit = FIRST_ROWS;

  function show() {
    const text = byId("search").value.toLowerCase();
    const verdict = byId("verdict").value;
    const matching = rows.filter(({ keys }) =>
      keys[0].toLowerCase().includes(text) && (!verdict || keys[1] === verdict));
    const shown = matching.slice(0, limit);
    const fragment = document.createDocumentFragment();
    body.replaceChildren();
    for (const row of shown) fragment.append(row.element);
    body.append(fragment);
    byId("count").textContent = `Showing ${shown.length} of ${matching.length}`;
    byId("all").hidden = shown.length === matching.length;
  }

  function compare(a, b, direction) {
    if (typeof a === "string") return direction * collator.compare(a, b);
    // A moment with no test goes last in either direction.
    return Number.isNaN(a) - Number.isNaN(b) || direction * (a - b) || 0;
  }

  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    rows.sort((a, b) => compare(a.keys[column], b.keys[column], direction));
    show();
  }));
  byId("search").addEventListener("input", show);
  byId("verdict").addEventListener("change", show);
  byId("all").addEventListener("click", () => { limit = Infinity; show(); });
  byId("controls").hidden = false;
  show();
})();
