// A click on a heading sorts its table, and a click on a row shows its element on the map.

const inNaturalOrder = new Intl.Collator(undefined, { numeric: true }).compare;

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const isNumeric = heading.style.textAlign === "right";
  const entries = [...table.tBodies[0].rows].map((row) => {
    const text = row.cells[heading.cellIndex].textContent;
    return { row, text, isBlank: text === "-", number: Number(text.replace("inf", "Infinity")) };
  });
  const order = (a, b) => (isNumeric ? a.number - b.number || 0 : inNaturalOrder(a.text, b.text));
  // Blank cells come last in both directions.
  entries.sort((a, b) => a.isBlank - b.isBlank || sign * order(a, b));
  const sorted = document.createDocumentFragment();
  for (const { row } of entries) sorted.append(row);
  table.tBodies[0].append(sorted);
}

function linkToMap(table, tableName) {
  const column = (name) => [...table.tHead.rows[0].cells].findIndex((cell) => cell.textContent === name);
  const [idAt, kindAt, stationAt] = ["id", "element", "station"].map(column);
  for (const row of table.tBodies[0].rows) {
    const text = (at) => row.cells[at].textContent;
    const name = kindAt < 0 ? tableName : text(kindAt).replaceAll(" ", "_") + "s";
    const element = stationAt < 0 ? networkMap.find(name, text(idAt)) : networkMap.find("stations", text(stationAt));
    if (!element) continue;
    row.classList.add("on-map");
    row.addEventListener("click", () => {
      // Dragging over a row selects its text, which must not move the page.
      if (String(getSelection())) return;
      networkMap.root.scrollIntoView({ block: "nearest" });
      networkMap.goTo(element);
    });
  }
}

for (const box of document.querySelectorAll(".scroll")) {
  const table = box.querySelector("table");
  for (const heading of table.tHead.rows[0].cells) {
    heading.tabIndex = 0;
    heading.title = "Sort by this column";
    heading.addEventListener("click", () => sortBy(table, heading));
    heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(table, heading));
  }
  linkToMap(table, box.dataset.table);
}
