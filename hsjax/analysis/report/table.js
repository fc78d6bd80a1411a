// Sorting and filtering the table, and opening a row's player.

const body = document.querySelector("tbody"), rows = [...body.rows];
const [search, menu, reverse, shown] = ["input", "select", "#reverse", "#shown"].map(name => document.querySelector(name));
const totals = [...document.querySelectorAll("#totals button")], headings = [...document.querySelectorAll("thead th")];
// The controls and the table both follow this, and the browser's history keeps it for Back and Reload.
const view = { kind: "", text: "", column: NaN, descending: false, ...history.state };
const chosenOrder = () => ({ column: parseInt(menu.value), descending: menu.value > 0 });
// A large page shows its controls long before this script arrives.
if (search.value) view.text = search.value;
if (menu.value && parseInt(menu.value) !== view.column) Object.assign(view, chosenOrder());

body.addEventListener("click", event => {
  const row = event.target.closest("tr[data-number]");
  if (!row || !overviewOf(row) || !event.target.closest("button, canvas")) return;
  const isOpen = player?.row === row, isPicture = event.target === overviewOf(row), share = shareOf(event);
  if (!(isOpen && isPicture)) player?.close();
  if (!isOpen) player = openPlayer(row);
  if (isPicture) player.playAt(share);
  player?.reveal();
});

function filter() {
  const isMatch = matcherOf(view.text);
  for (const row of rows) row.hidden = !row.dataset.kinds.includes(view.kind) || !isMatch(row);
  if (player?.row.hidden) player.close();
  if (search.value !== view.text) search.value = view.text;
  for (const total of totals) total.setAttribute("aria-pressed", total.dataset.kind === view.kind);
  const count = rows.filter(row => !row.hidden).length;
  const hint = count ? "Click a name to see and hear it." : body.querySelector("th small") ? "End a folder's name with /." : "";
  shown.textContent = `${count} of ${rows.length} shown. ${hint}`;
}

// Rows without the value come last, either way.
function sort() {
  const { column, descending } = view;
  const names = new Intl.Collator(undefined, { numeric: true }), sign = descending ? -1 : 1;
  const value = row => parseFloat(row.cells[column]?.dataset.value);
  const compare = column === 0
    ? (a, b) => sign * names.compare(a.cells[0].textContent, b.cells[0].textContent)
    : (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0;
  player?.close();
  body.replaceChildren(...[...rows].sort(compare));
  headings.forEach((heading, at) =>
    heading.setAttribute("aria-sort", at !== column ? "none" : descending ? "descending" : "ascending"));
  menu.value = isNaN(column) ? "" : column;
  Object.assign(reverse, { hidden: isNaN(column), textContent: descending ? "↓" : "↑" });
}

function change(choice, apply) {
  Object.assign(view, choice);
  apply();
  try { history.replaceState(view, ""); } catch {} // Safari limits how often this may be called.
}

for (const total of totals) total.addEventListener("click", () => change({ kind: total.dataset.kind }, filter));
search.addEventListener("input", () => change({ text: search.value }, filter));
menu.addEventListener("change", () => change(chosenOrder(), sort));
reverse.addEventListener("click", () => change({ descending: !view.descending }, sort));
headings.forEach((heading, column) => heading.querySelector("button")?.addEventListener("click", () =>
  change({ column, descending: column === view.column ? !view.descending : column > 0 }, sort)));
// A browser may refill or empty the controls just before it shows the page again.
window.addEventListener("pageshow", () => { filter(); menu.value = isNaN(view.column) ? "" : view.column; });

// Only the pictures near the screen are drawn, which keeps a long table quick.
const pictured = rows.filter(overviewOf);
function drawRow(row) {
  const packed = packedOf(row);
  if (packed.cycle) drawCycle(row.querySelector(".cycle canvas"), packed.cycle);
  if (player?.row === row) player.follow(true); else drawOverview(overviewOf(row), packed);
}
const watcher = new IntersectionObserver(entries => {
  for (const { target, isIntersecting } of entries) {
    if (isIntersecting) { drawRow(target); watcher.unobserve(target); }
  }
}, { rootMargin: "600px" });
const watchAll = () => pictured.forEach(row => watcher.observe(row));
window.addEventListener("resize", watchAll);
window.addEventListener("beforeprint", () => pictured.filter(row => !row.hidden).forEach(drawRow));
watchAll();
sort();
change({}, filter);
