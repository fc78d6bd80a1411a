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

function clockOf(seconds) {
  return `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
}

function unpack(packed) {
  const { mu, headroom } = SETTINGS;
  const level = code => Math.sign(code) * headroom * Math.expm1(Math.abs(code) * Math.log1p(mu)) / mu;
  const samples = Float32Array.from(bytes(packed.samples), byte => level(byte / 127 - 1));
  return { ...heldOf(packed), samples, states: bytes(packed.states), murmur: bytes(packed.murmur) };
}

// Its pieces share one second of zeros, so that hours of it take little memory.
function silenceOf(seconds, rate) {
  const second = new Blob([new Int16Array(rate)]), count = Math.max(0, Math.round(seconds * rate));
  return new Blob([...Array(Math.floor(count / rate)).fill(second), new Int16Array(count % rate)]);
}

// Silence stands in for what the page does not hold, so that the player's clock is the recording's.
function wavOf({ samples, start, end, seconds }) {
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
  const data = new Blob([silenceOf(start, rate), sound, silenceOf(seconds - end, rate)]);
  const parts = ["RIFF", words(36 + data.size), "WAVEfmt ", words(16), ...format, "data", words(data.size), data];
  return new Blob(parts, { type: "audio/wav" });
}
