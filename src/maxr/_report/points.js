"use strict";
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"];
const MISSING = 65535;
const bytesOf = (text) => new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
const mean = (numbers) => numbers.reduce((a, b) => a + b, 0) / numbers.length;
const shortened = (text, most) => (text.length > most ? `${text.slice(0, most / 2 - 1)}…${text.slice(-most / 2)}` : text);

// The values of a part's k-th gene, with null for a missing one; or null if the page does not hold them.
function valuesOf(part, k) {
  part.bytes ??= { ranges: bytesOf(part.ranges), steps: bytesOf(part.steps) };
  const { ranges, steps } = part.bytes;
  if (8 * k >= ranges.byteLength) return null;
  return part.samples.map((_, i) => {
    const step = steps.getUint16(2 * (k * part.samples.length + i), true);
    return step === MISSING ? null : ranges.getFloat32(8 * k, true) + step * ranges.getFloat32(8 * k + 4, true);
  });
}

function shape(parent, name, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", name));
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// Maps numbers onto pixels, with a margin, and offers round ticks.
function scaleOf(numbers, from, to) {
  const least = numbers.reduce((a, b) => Math.min(a, b));
  const span = numbers.reduce((a, b) => Math.max(a, b)) - least || 1;
  const [low, high] = [least - 0.06 * span, least + 1.06 * span];
  const power = 10 ** Math.floor(Math.log10(span / 5));
  const step = power * [1, 2, 5, 10].find((factor) => span / (factor * power) <= 6);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) ticks.push(Number((k * step).toPrecision(10)));
  return Object.assign((value) => from + ((value - low) / (high - low)) * (to - from), { ticks });
}

function drawPoints(holder, part, values) {
  const seen = values.map((_, i) => i).filter((i) => values[i] !== null && part.x[i] !== null);
  if (!seen.length) return "It has no values.";
  const n = part.levels.length;
  const names = part.levels.map((name) => shortened(name, 20));
  const longest = Math.max(...names.map((name) => name.length));
  const upright = !part.numeric && 8 * longest > 320 / n;
  const keyed = part.numeric && n > 1 && n <= COLOURS.length;
  const [left, right, top, bottom] = [48, 372, 8 + (keyed ? 16 * Math.ceil(n / 2) : 0), 260];
  const height = bottom + 42 + (upright ? Math.max(7.5 * longest - 10, 0) : 0);
  const svg = shape(holder, "svg", { viewBox: `0 0 380 ${height}`, role: "img", "aria-label": "The measured points" });
  const y = scaleOf(seen.map((i) => values[i]), bottom, top);
  const x = part.numeric ? scaleOf(seen.map((i) => part.x[i]), left, right) : (place) => left + ((place + 0.5) / n) * (right - left);
  const colour = (level) => COLOURS[part.numeric || n <= COLOURS.length ? level % COLOURS.length : 0];
  for (const tick of y.ticks) {
    shape(svg, "path", { d: `M${left} ${y(tick)}H${right}`, stroke: "#eee" });
    shape(svg, "text", { x: left - 5, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  shape(svg, "path", { d: `M${left} ${top}V${bottom}H${right}`, stroke: "#222", fill: "none" });
  shape(svg, "text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, part.scale);
  shape(svg, "text", { x: (left + right) / 2, y: height - 6, "text-anchor": "middle" }, shortened(part.along, 44));
  const ticks = part.numeric ? x.ticks.map((tick) => [tick, tick]) : [...names.entries()].filter(([k]) => k % Math.ceil(n / 26) === 0);
  for (const [place, name] of ticks) {
    const turned = { transform: `translate(${x(place) + 4} ${bottom + 6}) rotate(-90)`, "text-anchor": "end" };
    shape(svg, "text", upright ? turned : { x: x(place), y: bottom + 16, "text-anchor": "middle" }, name);
  }
  for (const path of part.paths) {
    const stops = path.map((members) => members.filter((i) => values[i] !== null)).filter((members) => members.length);
    const points = stops.map((members) => `${x(mean(members.map((i) => part.x[i])))},${y(mean(members.map((i) => values[i])))}`);
    shape(svg, "polyline", { points: points.join(" "), fill: "none", stroke: "#8c8c8c", opacity: Math.min(0.7, 2.5 / part.paths.length ** 0.5) });
  }
  for (const i of seen) {
    const point = shape(svg, "circle", { cx: x(part.x[i]), cy: y(values[i]), r: seen.length > 60 ? 2.5 : 4, fill: colour(part.level[i]), opacity: 0.85 });
    shape(point, "title", {}, `${part.samples[i]}: ${values[i].toFixed(2)}`);
  }
  names.forEach((name, k) => {
    const own = seen.filter((i) => part.level[i] === k).map((i) => values[i]);
    if (keyed) shape(svg, "text", { x: left + 160 * (k % 2), y: 12 + 16 * Math.floor(k / 2), style: `fill: ${colour(k)}` }, `● ${name}`);
    if (own.length && !part.numeric) shape(svg, "path", { d: `M${x(k - 0.3)} ${y(mean(own))}H${x(k + 0.3)}`, stroke: "#222", "stroke-width": 2 });
  });
  const missing = values.filter((value) => value === null).length;
  return [
    part.numeric ? "" : "Bars are the means of the points.",
    part.paths.length ? `Lines join the points of one ${part.unit}.` : "",
    missing ? `${missing} of ${values.length} values are missing.` : "",
  ].join(" ").trim();
}
