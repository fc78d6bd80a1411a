// The pictures: an overview of a whole recording, its average cycle, and a few seconds of it close up.

const REACH = 1.5, TOP_HZ = 800, BANDS = 64, FRAME = 100;
const TRACE_HEIGHT = 34, NAME_HEIGHT = 14, SCALE_HEIGHT = 18;
const PALETTE = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];

function colourOf(share) {
  const place = Math.min(Math.max(share, 0), 0.999) * (PALETTE.length - 1), below = Math.floor(place);
  return [...PALETTE[below].map((value, c) => value + (place - below) * (PALETTE[below + 1][c] - value)), 255];
}

// Gives each band and phase one pixel, which the style enlarges.
function drawCycle(canvas, cycle) {
  const levels = bytes(cycle.levels), picture = new ImageData(SETTINGS.phases, levels.length / SETTINGS.phases);
  levels.forEach((level, at) => picture.data.set(colourOf(level / 255), 4 * at));
  Object.assign(canvas, { width: picture.width, height: picture.height }).getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

function contextOf(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, scale = window.devicePixelRatio || 1;
  [canvas.width, canvas.height] = [width * scale, height * scale];
  const context = canvas.getContext("2d");
  context.scale(scale, scale);
  return [context, width, height];
}

// `marked` is the span of seconds that the close-up shows.
function drawOverview(canvas, packed, marked) {
  const [context, width, height] = contextOf(canvas);
  const [peaks, murmur, decoded] = [packed.allPeaks, packed.allMurmur, packed.allDecoded].map(bytes);
  const step = width / peaks.length, middle = (height - 7) / 2;
  const fill = (colour, bar) => {
    context.fillStyle = colour;
    context.beginPath();
    peaks.forEach((_, at) => { const [top, size] = bar(at); context.rect(at * step, top, step, size); });
    context.fill();
  };
  fill("#ffe9b8", at => [0, decoded[at] ? 0 : height]);
  fill("#444", at => {
    const half = Math.max(0.3, middle * Math.min(1, peaks[at] / 255 * SETTINGS.headroom / REACH));
    return [middle - half, 2 * half];
  });
  if (murmur.length) fill(SETTINGS.murmurColour, at => [height, -7 * murmur[at] / 255]);
  const { start, end, seconds, isPartial } = heldOf(packed);
  if (isPartial) {
    context.fillStyle = "#dcdcdcbb";
    context.fillRect(0, 0, width * start / seconds, height);
    context.fillRect(width * end / seconds, 0, width, height);
  }
  if (packed.murmurSpan) {
    const [left, right] = packed.murmurSpan.map(time => width * time / seconds);
    Object.assign(context, { strokeStyle: SETTINGS.murmurColour, lineWidth: 2 });
    context.strokeRect(left, 1, right - left, height - 2);
  }
  if (marked) {
    context.fillStyle = "#0a84ff33";
    context.fillRect(width * marked[0] / packed.seconds, 0, Math.max(2, width * (marked[1] - marked[0]) / packed.seconds), height);
  }
}

function spectrogramOf(samples, first, count, columns) {
  const picture = new ImageData(columns, BANDS), frame = new Float32Array(FRAME);
  const taper = frame.map((_, at) => Math.sin(Math.PI * at / FRAME) ** 2);
  for (let column = 0; column < columns; column++) {
    const start = Math.round(first + (column + 0.5) * count / columns - FRAME / 2);
    for (let at = 0; at < FRAME; at++) frame[at] = taper[at] * (samples[start + at] ?? 0);
    for (let band = 0; band < BANDS; band++) {
      const twiceCosine = 2 * Math.cos(2 * Math.PI * (band + 0.5) / BANDS * TOP_HZ / SETTINGS.rate);
      let last = 0, before = 0; // Goertzel's recursion.
      for (let at = 0; at < FRAME; at++) { const next = frame[at] + twiceCosine * last - before; before = last; last = next; }
      const decibels = 10 * Math.log10(Math.max(last * last + before * before - twiceCosine * last * before, 1e-9));
      picture.data.set(colourOf((decibels + 40) / 65), 4 * ((BANDS - 1 - band) * columns + column));
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: BANDS });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

// Draws `seconds` from `from`, which counts from the excerpt's start. Returns a function that moves the playhead.
function drawCloseUp(canvas, recording, from, seconds) {
  const tracesHeight = TRACE_HEIGHT * recording.traces.length;
  canvas.style.setProperty("--below", `${tracesHeight + SCALE_HEIGHT}px`);
  const [context, width, height] = contextOf(canvas), { rate, frameRate, colours } = SETTINGS;
  const floor = height - SCALE_HEIGHT, waveHeight = 0.54 * (floor - tracesHeight), spectrumHeight = floor - tracesHeight - waveHeight;
  const x = time => (time - from) / seconds * width, floorOf = row => floor - tracesHeight + TRACE_HEIGHT * (row + 1);
  for (let at = Math.floor(from * frameRate); at < Math.min((from + seconds) * frameRate, recording.states.length); at++) {
    const left = Math.round(x(at / frameRate)), size = Math.round(x((at + 1) / frameRate)) - left;
    const time = recording.start + (at + 0.5) / frameRate;
    context.fillStyle = colours[recording.states[at]] ?? "#fff";
    context.fillRect(left, 0, size, waveHeight);
    recording.traces.forEach(({ frames, colour, span }, row) => {
      context.fillStyle = time >= span[0] && time < span[1] ? colour : SETTINGS.noMurmurColour;
      context.fillRect(left, floorOf(row), size, -(TRACE_HEIGHT - NAME_HEIGHT) * frames[at] / 255);
    });
  }
  const first = Math.round(from * rate), count = Math.round(seconds * rate);
  context.beginPath();
  recording.samples.subarray(first, first + count).forEach((sample, at) =>
    context.lineTo(width * at / count, waveHeight / 2 * (1 - Math.max(-1, Math.min(1, sample / REACH)))));
  context.lineWidth = 0.7;
  context.stroke();
  context.drawImage(spectrogramOf(recording.samples, first, count, Math.ceil(width / 2)), 0, waveHeight, width, spectrumHeight);

  context.font = "11px system-ui, sans-serif";
  context.fillStyle = "#fff";
  for (const hertz of [200, 400, 600]) context.fillText(hertz + " Hz", 3, waveHeight + spectrumHeight * (1 - hertz / TOP_HZ) + 4);
  context.fillStyle = "#333";
  recording.traces.forEach(({ name, span }, row) => {
    context.fillText(span[1] > span[0] ? name : "other sound", 3, floorOf(row - 1) + NAME_HEIGHT - 2);
    context.fillRect(0, floorOf(row), width, 0.5);
  });
  for (let second = Math.ceil(recording.start + from); second < recording.start + from + seconds; second++) {
    context.fillRect(x(second - recording.start), floor, 1, 14);
    context.fillText(`${second} s`, x(second - recording.start) + 3, floor + 13);
  }
  const clean = context.getImageData(0, 0, canvas.width, canvas.height);
  return time => {
    context.putImageData(clean, 0, 0);
    context.fillStyle = "#0a84ff";
    context.fillRect(x(time) - 1, 0, 2, floor);
  };
}
