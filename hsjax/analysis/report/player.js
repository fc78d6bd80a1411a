// The one player, which opens below a row. Its times are the recording's, whatever part of that the page holds.

const PIXELS_PER_SECOND = 130, SLACK = 0.02;
const overviewOf = row => row.querySelector(".overview canvas");
const shareOf = event => event.offsetX / event.target.clientWidth;
let player = null;

function showCycle(figure, cycle) {
  if (!cycle) return figure.remove();
  const [low, bar, high] = figure.querySelector(".scale").children;
  figure.querySelector("image").setAttribute("href", drawCycle(document.createElement("canvas"), cycle).toDataURL());
  [low.textContent, high.textContent] = [`${cycle.low} dB`, `+${cycle.high} dB`];
  bar.style.background = `linear-gradient(to right, ${PALETTE.map(colour => `rgb(${colour})`)})`;
}

function openPlayer(row) {
  const panel = document.querySelector("template").content.firstElementChild.cloneNode(true);
  const [canvas, audio, excerpt, key] = ["canvas", "audio", ".excerpt", ".trace"].map(name => panel.querySelector(name));
  const packed = packedOf(row), recording = unpack(packed), { start, end, isPartial } = recording;
  const isPresent = row.dataset.kinds.includes("present"), colour = SETTINGS[isPresent ? "murmurColour" : "noMurmurColour"];
  const isHeld = time => !isPartial || (time >= start - SLACK && time <= end + SLACK);
  let from, seconds, movePlayhead;
  const follow = (redraw = false) => {
    if (!panel.isConnected) return;
    const time = Math.max(0, audio.currentTime - start);
    seconds = Math.min(end - start, canvas.clientWidth / PIXELS_PER_SECOND);
    const page = Math.min(Math.floor(time / seconds) * seconds, end - start - seconds);
    if (redraw || page !== from) {
      movePlayhead = drawCloseUp(canvas, recording, from = page, seconds, colour);
      drawOverview(overviewOf(row), packed, [start + from, start + from + seconds]);
    }
    movePlayhead(time);
  };
  const animate = () => { follow(); if (!audio.paused) requestAnimationFrame(animate); };
  const tell = missed => {
    const held = `The page holds only the sound from ${clockOf(start)} to ${clockOf(end)}.`;
    excerpt.textContent = !isPartial ? "" : missed === undefined ? held : `${clockOf(missed)} cannot be played. ${held}`;
    excerpt.classList.toggle("missed", missed !== undefined);
  };
  const playFrom = time => {
    if (!isHeld(time)) { audio.pause(); return tell(time); }
    audio.currentTime = Math.max(start, Math.min(time, end - 0.5));
    audio.play().catch(() => {}); // The controls still work where a browser refuses.
    tell();
    follow();
  };
  const stayInside = () => {
    if (!audio.readyState || isHeld(audio.currentTime)) return;
    audio.pause();
    audio.currentTime = audio.currentTime < start ? start : end;
  };
  const close = () => {
    audio.pause();
    URL.revokeObjectURL(audio.src);
    panel.remove();
    row.querySelector("button").setAttribute("aria-expanded", false);
    drawOverview(overviewOf(row), packed);
    player = null;
  };
  key.firstChild.style.background = colour;
  key.append(isPresent ? "murmur" : "other sound");
  showCycle(panel.querySelector("figure"), packed.cycle);
  tell();
  audio.src = URL.createObjectURL(wavOf(recording));
  audio.currentTime = start;
  audio.addEventListener("play", () => {
    if (isPartial && audio.currentTime >= end - SLACK) audio.currentTime = start;
    tell();
    animate();
  });
  audio.addEventListener("seeking", () => { if (!isHeld(audio.currentTime)) tell(audio.currentTime); stayInside(); });
  audio.addEventListener("timeupdate", stayInside);
  audio.addEventListener("seeked", () => follow());
  canvas.addEventListener("click", event => playFrom(start + from + shareOf(event) * seconds));
  row.after(panel);
  row.querySelector("button").setAttribute("aria-expanded", true);
  follow();
  const reveal = () => panel.querySelector(".sound").scrollIntoView({ block: "nearest" });
  return { row, close, follow, reveal, playAt: share => playFrom(share * recording.seconds) };
}
