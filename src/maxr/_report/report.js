"use strict";
const PAGE = 20;
const byId = (id) => document.getElementById(id);
const { names, columns } = JSON.parse(byId("gene-data").textContent);
const head = byId("gene-table").tHead.rows[0];
const isNumber = columns.map((column) => column.some((cell) => typeof cell === "number"));
const order = columns[0].map((_, row) => row);
const words = order.map((row) => columns.filter((_, k) => !isNumber[k]).map((column) => column[row] ?? "").join("\n").toLowerCase());
const collator = new Intl.Collator("en", { numeric: true });
let page = 0;

function format(cell) {
  if (typeof cell !== "number" || Number.isInteger(cell)) return String(cell ?? "");
  return Math.abs(cell) < 0.001 ? cell.toExponential(1) : String(Number(cell.toPrecision(4)));
}

function draw() {
  const query = byId("search").value.trim().toLowerCase();
  const rows = order.filter((row) => words[row].includes(query));
  const visible = rows.slice(page * PAGE, (page + 1) * PAGE);
  const body = byId("gene-table").tBodies[0];
  body.replaceChildren();
  for (const row of visible) {
    const line = body.insertRow();
    columns.forEach((column, k) => {
      Object.assign(line.insertCell(), { textContent: format(column[row]), className: isNumber[k] ? "number" : "" });
    });
  }
  const last = page * PAGE + visible.length;
  byId("shown").textContent = rows.length ? `${page * PAGE + 1} to ${last} of ${rows.length}` : "No gene matches";
  byId("previous").disabled = page === 0;
  byId("next").disabled = last >= rows.length;
}

function sortBy(k) {
  const sign = head.cells[k].getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const cell of head.cells) cell.removeAttribute("aria-sort");
  head.cells[k].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  order.sort((a, b) => {
    const x = columns[k][a];
    const y = columns[k][b];
    if (x === null || y === null) return (x === null) - (y === null); // last, in both directions
    return sign * (isNumber[k] ? x - y : collator.compare(x, y));
  });
  turnTo(0);
}

function turnTo(number) {
  page = number;
  draw();
}

names.forEach((name, k) => {
  const cell = head.appendChild(Object.assign(document.createElement("th"), { className: isNumber[k] ? "number" : "" }));
  cell.appendChild(Object.assign(document.createElement("button"), { textContent: name }));
  cell.addEventListener("click", () => sortBy(k));
});
byId("search").addEventListener("input", () => turnTo(0));
byId("previous").addEventListener("click", () => turnTo(page - 1));
byId("next").addEventListener("click", () => turnTo(page + 1));
draw();
