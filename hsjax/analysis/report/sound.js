// Unpacking a recording, and making it playable. Samples are in units of an ordinary beat's height.

const PLAYBACK_FACTOR = 4; // 8 kHz is the lowest rate that every browser plays.
const SINC_REACH = 8;

function bytes(text) {
  return Uint8Array.from(atob(text), character => character.charCodeAt(0));
}

function packedOf(row) {
  return JSON.parse(document.getElementById("r" + row.dataset.number).textContent);
}

// The seconds of the recording whose sound the page holds.
function heldOf({ start, seconds, states }) {
  const end = start + atob(states).length / SETTINGS.frameRate;
  return { start, end, seconds, isPartial: end - start < seconds - 0.1 };
}

function unpack(packed) {
  const { mu, headroom } = SETTINGS;
  const level = code => Math.sign(code) * headroom * Math.expm1(Math.abs(code) * Math.log1p(mu)) / mu;
  const samples = Float32Array.from(bytes(packed.samples), byte => level(byte / 127 - 1));
  const traces = packed.traces.map(trace => ({ ...trace, frames: bytes(trace.frames) }));
  return { ...heldOf(packed), samples, states: bytes(packed.states), traces };
}

function wavOf({ samples }) {
  const sinc = t => t ? Math.sin(Math.PI * t) / (Math.PI * t) * Math.cos(Math.PI * t / (2 * SINC_REACH)) ** 2 : 1;
  const sound = new Int16Array(samples.length * PLAYBACK_FACTOR);
  for (let phase = 0; phase < PLAYBACK_FACTOR; phase++) {
    const taps = Float32Array.from({ length: 2 * SINC_REACH }, (_, k) => sinc(k + 1 - SINC_REACH - phase / PLAYBACK_FACTOR));
    for (let at = 0; at < samples.length; at++) {
      let sum = 0;
      for (let k = 0; k < taps.length; k++) sum += taps[k] * (samples[at + k + 1 - SINC_REACH] ?? 0);
      sound[at * PLAYBACK_FACTOR + phase] = 32000 * Math.tanh(0.5 * sum); // A knock must not hurt the ears.
    }
  }
  const rate = SETTINGS.rate * PLAYBACK_FACTOR;
  const words = (...values) => Uint32Array.from(values);
  const format = [Uint16Array.of(1, 1), words(rate, 2 * rate), Uint16Array.of(2, 16)];
  const parts = ["RIFF", words(36 + sound.byteLength), "WAVEfmt ", words(16), ...format, "data", words(sound.byteLength), sound];
  return new Blob(parts, { type: "audio/wav" });
}
