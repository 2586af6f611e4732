"use strict";

// Text only ever enters the page as a text node, so names and payloads cannot become markup.
function element(tag, attributes = {}, ...children) {
  const drawn = ["svg", "path", "line", "rect", "text"].includes(tag);
  const node = document.createElementNS(`http://www.w3.org/${drawn ? "2000/svg" : "1999/xhtml"}`, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function short(value) {
  if (value === null) return "-";
  if (value && (value >= 1e15 || value < 1e-3)) return value.toExponential(2);
  const notation = value >= 1e5 ? "compact" : "standard";
  return value.toLocaleString("en", { notation, maximumSignificantDigits: value >= 1e5 ? 3 : 5 });
}

// Rounded down, so that a bound is never shown above what was proved.
const percent = (value) => (value === null ? "-" : `${Math.floor(value * 1000 + 1e-9) / 10}%`);
const nothing = (words) => element("p", { class: "empty" }, words);
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
const date = (seconds) => (seconds ? new Date(seconds * 1000).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" }) : "-");

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value || 1));
  return unit * [1, 2, 3, 4, 5, 6, 8, 10].find((step) => step * unit >= value);
}

function frame(target, height, ticks, label) {
  const box = { left: 46, right: target.clientWidth - 4, top: 8, bottom: height - 20 };
  const svg = element("svg", { width: target.clientWidth, height, role: "img" });
  svg.setAttribute("aria-label", target.previousElementSibling.textContent);
  const y = (value) => box.bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (box.bottom - box.top);
  for (const tick of ticks) {
    svg.append(element("line", { x1: box.left, x2: box.right, y1: y(tick), y2: y(tick) }));
    svg.append(element("text", { x: box.left - 5, y: y(tick) + 4, "text-anchor": "end" }, label(tick)));
  }
  const under = (x, anchor, words) => svg.append(element("text", { x, y: height - 4, "text-anchor": anchor }, words));
  return { svg, box, y, under };
}

function lineChart(target, moments, series, { height = 130, ratios = false } = {}) {
  const values = series.flatMap(({ read }) => moments.map(read)).filter((value) => value !== null);
  if (moments.length < 2 || !values.length) return target.replaceChildren(nothing("Nothing to show yet."));
  const top = roundUp(Math.max(...values));
  const ticks = !ratios ? [0, top / 2, top] : Math.min(...values) < 0.5 ? [0, 0.5, 1] : [0.5, 0.75, 1];
  const label = ratios ? percent : short;
  const { svg, box, y, under } = frame(target, height, ticks, label);
  const [first, last] = [moments[0], moments.at(-1)];
  const x = (at) => box.left + ((at - first.at) / (last.at - first.at || 1)) * (box.right - box.left);
  under(box.left, "start", clock(first.at));
  under(box.right, "end", clock(last.at));
  const legend = element("p", { class: "legend" });
  for (const { name, colour, dashed, read } of series) {
    let pen = "M";
    const steps = moments.map((moment) => {
      const value = read(moment);
      const step = value === null ? "" : `${pen}${x(moment.at).toFixed(1)} ${y(value).toFixed(1)}h0`;
      pen = value === null ? "M" : "L";
      return step;
    });
    const path = element("path", { d: steps.join(""), "stroke-dasharray": dashed ? "5 6" : "none" });
    const swatch = element("i");
    path.style.stroke = swatch.style.background = `var(--${colour})`;
    svg.append(path);
    legend.prepend(element("span", {}, swatch, `${name} ${label(read(last))}`));
  }
  target.replaceChildren(svg, legend);
}

function barChart(target, labels, counts, whenEmpty) {
  if (!counts.some(Boolean)) return target.replaceChildren(nothing(whenEmpty));
  const top = roundUp(Math.max(2, ...counts));
  const { svg, box, y, under } = frame(target, 150, [0, top / 2, top], short);
  const width = (box.right - box.left) / counts.length;
  counts.forEach((count, place) => {
    const x = box.left + place * width;
    svg.append(element("rect", { x: x + 1, y: y(count), width: width - 2, height: box.bottom - y(count) }));
    if (width > 38 || place % 2 === 0) under(x + width / 2, "middle", labels[place]);
  });
  target.replaceChildren(svg);
}

// For each slice of the epoch, a bar of its arrivals with those still to come on top of it.
function forecastChart(target, edges, { slice_arrivals: came, slice_foretold: foretold, slice_to_come: toCome }) {
  const expected = came.map((count, place) => count + (toCome[place] ?? 0));
  const top = roundUp(Math.max(2, ...expected, ...foretold));
  const { svg, box, y, under } = frame(target, 170, [0, top / 2, top], short);
  const width = (box.right - box.left) / came.length;
  const x = (place) => box.left + place * width;
  const bar = (place, count, kind) =>
    element("rect", { x: x(place), y: y(count), width: width * 0.85, height: box.bottom - y(count), class: kind });
  came.forEach((count, place) => svg.append(bar(place, expected[place], "to-come"), bar(place, count, "came")));
  const path = element("path", { d: foretold.map((count, place) => `${place ? "L" : "M"}${x(place + 0.4)} ${y(count)}`).join("") });
  path.style.stroke = "var(--discriminant)";
  svg.append(path);
  under(box.left, "start", date(edges[0]));
  under(box.right, "end", date(edges.at(-1)));
  const legend = element("p", { class: "legend" });
  const keys = { came: "dual", "still to come": "fill", ...(foretold.length && { "forecast at the start": "discriminant" }) };
  for (const [name, colour] of Object.entries(keys)) {
    const swatch = element("i");
    swatch.style.background = `var(--${colour})`;
    legend.append(element("span", {}, swatch, name));
  }
  target.replaceChildren(svg, legend);
}

// A heading that starts with # marks a column of numbers.
function table(target, headings, rows, whenEmpty) {
  if (!rows.length) return target.replaceChildren(nothing(whenEmpty));
  const row = (tag, cells) =>
    element("tr", {}, ...cells.map((cell, place) => {
      const node = cell instanceof Node ? cell : element(tag, { title: cell ?? "" }, String(cell ?? "-"));
      node.classList.toggle("number", headings[place].startsWith("#"));
      return node;
    }));
  const head = row("th", headings.map((heading) => heading.replace("#", "")));
  target.replaceChildren(element("table", {}, head, ...rows.map((cells) => row("td", cells))));
}

function meter(value, full = 1) {
  const cell = element("td", { class: "meter" }, percent(value));
  cell.style.setProperty("--part", `${(100 * (value ?? 0)) / (full || 1)}%`);
  return cell;
}
