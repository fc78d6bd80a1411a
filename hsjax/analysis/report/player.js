// The one player, which opens below a row. Its times are the recording's, whatever part of that the page holds.
// It has its own controls, because a browser's count minutes and seconds, and every other time here is in seconds.

const PIXELS_PER_SECOND = 130, SLACK = 0.02;
const overviewOf = row => row.querySelector(".overview canvas");
const shareOf = event => event.offsetX / event.target.clientWidth;
let player = null;

function openPlayer(row) {
  const panel = document.querySelector("template").content.firstElementChild.cloneNode(true);
  const [canvas, audio, excerpt, toggle, slider, clock, slow] =
    ["canvas", "audio", ".excerpt", "button", "[type=range]", ".clock", "[type=checkbox]"].map(name => panel.querySelector(name));
  const packed = packedOf(row), recording = unpack(packed), { start, end, isPartial } = recording;
  let from, seconds, movePlayhead;
  const follow = (redraw = false) => {
    if (!panel.isConnected) return;
    const time = audio.currentTime;
    seconds = Math.min(end - start, canvas.clientWidth / PIXELS_PER_SECOND);
    const isShown = !redraw && time >= from - SLACK && time <= from + seconds + SLACK;
    if (!isShown) {
      from = Math.min(time, end - start - seconds);
      movePlayhead = drawCloseUp(canvas, recording, from, seconds);
      drawOverview(overviewOf(row), packed, [start + from, start + from + seconds]);
    }
    movePlayhead(time);
    slider.value = start + time;
    clock.textContent = `${(start + time).toFixed(1)} s`;
  };
  const animate = () => { follow(); if (!audio.paused) requestAnimationFrame(animate); };
  const tell = missed => {
    const held = `The page holds only the sound from ${start.toFixed(1)} to ${end.toFixed(1)} s.`;
    excerpt.textContent = !isPartial ? "" : missed === undefined ? held : `${missed.toFixed(1)} s cannot be played. ${held}`;
    excerpt.classList.toggle("missed", missed !== undefined);
  };
  const seek = time => {
    audio.currentTime = Math.max(0, Math.min(time, end) - start);
    tell();
    follow();
  };
  const play = () => audio.play().catch(() => {}); // It is rejected if a pause or a close comes first.
  const playFrom = time => {
    if (isPartial && (time < start - SLACK || time > end + SLACK)) { audio.pause(); return tell(time); }
    seek(Math.min(time, end - 0.5));
    play();
  };
  const close = () => {
    audio.pause();
    URL.revokeObjectURL(audio.src);
    panel.remove();
    row.querySelector("button").setAttribute("aria-expanded", false);
    drawOverview(overviewOf(row), packed);
    player = null;
  };
  showProbabilities(panel.querySelector(".probabilities"), packed.findings);
  showCycle(panel.querySelector("figure"), packed.cycle);
  Object.assign(slider, { min: start, max: end });
  audio.src = URL.createObjectURL(wavOf(recording));
  audio.addEventListener("play", () => { toggle.textContent = "Pause"; tell(); animate(); });
  audio.addEventListener("pause", () => { toggle.textContent = "Play"; });
  audio.addEventListener("seeked", () => follow());
  toggle.addEventListener("click", () => audio.paused ? play() : audio.pause());
  slider.addEventListener("input", () => seek(slider.valueAsNumber));
  slow.addEventListener("change", () => { audio.playbackRate = slow.checked ? 0.5 : 1; });
  canvas.addEventListener("click", event => playFrom(start + from + shareOf(event) * seconds));
  row.after(panel);
  row.querySelector("button").setAttribute("aria-expanded", true);
  seek(packed.murmurSpan?.[0] ?? start);
  const reveal = () => panel.querySelector(".sound").scrollIntoView({ block: "nearest" });
  return { row, close, follow, reveal, playAt: share => playFrom(share * recording.seconds) };
}
