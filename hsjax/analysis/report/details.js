// What an open row shows beside its sound: each finding's probability, and the average cycle with its marks.

const MARK_HEIGHT = 26;

function showProbabilities(list, findings) {
  if (!findings.length) return list.remove();
  for (const { name, probability, isFound } of findings) {
    const textContent = `${name} ${(isFound ? probability : Math.min(probability, 0.49)).toFixed(2)}`; // 0.50 means found.
    list.append(Object.assign(document.createElement("li"), { textContent, className: isFound ? "found" : "" }));
  }
}

function showCycle(figure, cycle) {
  if (!cycle) return figure.remove();
  const [low, bar, high] = figure.querySelector(".scale").children, svg = figure.querySelector("svg");
  svg.querySelector("image").setAttribute("href", drawCycle(document.createElement("canvas"), cycle).toDataURL());
  svg.querySelectorAll(".lasts").forEach((text, state) => { text.textContent = cycle.lengths[state]; });
  [low.textContent, high.textContent] = [`${cycle.low} dB`, `+${cycle.high} dB`];
  bar.style.background = `linear-gradient(to right, ${PALETTE.map(colour => `rgb(${colour})`)})`;
  markCycle(svg, cycle.marks);
}

// Gives each finding a row above the image, with its name over a murmur's bars or a brief sound's pointer.
function markCycle(svg, marks) {
  const x = column => column * SETTINGS.phaseWidth, room = MARK_HEIGHT * marks.length, box = svg.viewBox.baseVal;
  svg.setAttribute("viewBox", [box.x, box.y - room, box.width, box.height + room].join(" "));
  marks.forEach(({ name, colour, peak, spans, label: [place, anchor] }, row) => {
    const y = MARK_HEIGHT * (row + 1) - room - 9;
    const bars = spans.map(([start, end]) => `M${x(start)} ${y}H${x(end)}v5H${x(start)}z`).join("");
    const pointer = `M${x(peak) - 4} ${y}h8l-3.6 7V0h-.8V${y + 7}z`;
    svg.insertAdjacentHTML("beforeend", `<g class="mark" fill="${colour}"><path d="${bars || pointer}"/>
      <text x="${x(place)}" y="${y - 4}" text-anchor="${["start", "middle", "end"][anchor]}"
      stroke="#fff" stroke-width="3" paint-order="stroke">${name}</text></g>`);
  });
}
