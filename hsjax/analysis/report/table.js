// Sorting and filtering the table, and the one player, which opens below a row.

const PIXELS_PER_SECOND = 130;
const body = document.querySelector("tbody"), rows = [...body.rows];
const [search, menu, shown] = ["input", "select", "#shown"].map(name => document.querySelector(name));
const totals = [...document.querySelectorAll("#totals button")], headings = [...document.querySelectorAll("thead th")];
const overviewOf = row => row.querySelector(".overview canvas");
const shareOf = event => event.offsetX / event.target.clientWidth;
let kind = "", player = null;

function openPlayer(row) {
  const panel = document.querySelector("template").content.firstElementChild.cloneNode(true);
  const [canvas, audio, excerpt] = ["canvas", "audio", ".excerpt"].map(name => panel.querySelector(name));
  const packed = packedOf(row), recording = unpack(packed), held = recording.samples.length / SETTINGS.rate;
  let from, seconds, movePlayhead;
  const follow = (redraw = false) => {
    if (!panel.isConnected) return;
    seconds = Math.min(held, canvas.clientWidth / PIXELS_PER_SECOND);
    const page = Math.min(Math.floor(audio.currentTime / seconds) * seconds, held - seconds);
    if (redraw || page !== from) {
      movePlayhead = drawCloseUp(canvas, recording, from = page, seconds);
      drawOverview(overviewOf(row), packed, [recording.start + from, recording.start + from + seconds]);
    }
    movePlayhead(audio.currentTime);
  };
  const animate = () => { follow(); if (!audio.paused) requestAnimationFrame(animate); };
  const playFrom = time => {
    audio.currentTime = Math.max(0, Math.min(time, held - 0.5));
    audio.play().catch(() => {}); // The controls still work where a browser refuses.
    follow();
  };
  const close = () => {
    audio.pause();
    URL.revokeObjectURL(audio.src);
    panel.remove();
    row.querySelector("button").setAttribute("aria-expanded", false);
    drawOverview(overviewOf(row), packed);
    player = null;
  };
  if (held < recording.seconds - 0.1) {
    excerpt.textContent = `The page holds only seconds ${recording.start.toFixed(0)} to ${(recording.start + held).toFixed(0)}.`;
  }
  audio.src = URL.createObjectURL(wavOf(recording.samples));
  audio.addEventListener("play", animate);
  audio.addEventListener("seeked", () => follow());
  canvas.addEventListener("click", event => playFrom(from + shareOf(event) * seconds));
  row.after(panel);
  row.querySelector("button").setAttribute("aria-expanded", true);
  follow();
  return { row, close, follow, playAt: share => playFrom(share * recording.seconds - recording.start) };
}

body.addEventListener("click", event => {
  const row = event.target.closest("tr[data-number]");
  if (!row || !overviewOf(row) || !event.target.closest("button, canvas")) return;
  const isOpen = player?.row === row, isPicture = event.target === overviewOf(row), share = shareOf(event);
  if (!(isOpen && isPicture)) player?.close();
  if (!isOpen) player = openPlayer(row);
  if (isPicture) player.playAt(share);
});

function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  for (const row of rows) {
    const text = [row.cells[0], row.cells[1], row.cells[3]?.querySelector("small")].map(part => part?.textContent).join(" ").toLowerCase();
    row.hidden = (kind && !row.dataset.kinds.includes(kind)) || !words.every(word => text.includes(word));
  }
  if (player?.row.hidden) player.close();
  for (const total of totals) total.setAttribute("aria-pressed", total.dataset.kind === kind);
  shown.textContent = `${rows.filter(row => !row.hidden).length} of ${rows.length} shown. Click a name to see and hear it.`;
}

// Rows without the value come last, either way.
function sort(column, descending) {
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
}

for (const total of totals) total.addEventListener("click", () => { kind = total.dataset.kind; filter(); });
search.addEventListener("input", filter);
menu.addEventListener("change", () => sort(parseInt(menu.value), menu.value !== "0"));
headings.forEach((heading, column) => heading.querySelector("button")?.addEventListener("click", () => {
  const now = heading.getAttribute("aria-sort");
  sort(column, now === "ascending" || (now !== "descending" && column > 0));
}));

// Only the overviews near the screen are drawn, which keeps a long table quick.
const pictured = rows.filter(overviewOf);
const drawRow = row => player?.row === row ? player.follow(true) : drawOverview(overviewOf(row), packedOf(row));
const watcher = new IntersectionObserver(entries => {
  for (const { target, isIntersecting } of entries) {
    if (isIntersecting) { drawRow(target); watcher.unobserve(target); }
  }
}, { rootMargin: "600px" });
const watchAll = () => pictured.forEach(row => watcher.observe(row));
window.addEventListener("resize", watchAll);
window.addEventListener("beforeprint", () => pictured.filter(row => !row.hidden).forEach(drawRow));
watchAll();
filter();
