// Plots one outcome's margins: over time, over doses, or arm by arm.

import { el, figure, svg } from "./dom.js";

const WIDTH = 760,
  TOP = 10,
  RIGHT = 24,
  BOTTOM = 40,
  COLOURS = 6;

export const settingText = (setting) =>
  Object.entries(setting)
    .map(([name, value]) => `${name} = ${typeof value === "number" ? figure(value) : value}`)
    .join(", ");

export const outcomeText = ({ outcome, outcome_level }) =>
  outcome_level == null ? outcome : `${outcome} = ${outcome_level}`;

function scale(values, from, to, padding) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  const span = high - low || Math.abs(low) || 1;
  [low, high] = [low - span * (padding || low === high), high + span * (padding || low === high)];
  const rough = (high - low) / 8;
  const step = [1, 2, 5, 10]
    .map((k) => k * 10 ** Math.floor(Math.log10(rough)))
    .find((k) => k >= rough);
  const first = Math.ceil(low / step);
  const count = Math.floor(high / step) - first + 1;
  const place = (value) => from + ((value - low) / (high - low)) * (to - from);
  place.ticks = Array.from({ length: count }, (_, k) =>
    Number(((first + k) * step).toPrecision(12)),
  );
  return place;
}

const range = ({ mean, interval }) => interval ?? [mean, mean];
const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, `${text}`);
const line = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });
const dot = (cx, cy, r) => svg("circle", { class: "dot", cx, cy, r });
const colour = (k) => ({ class: `series-${k % COLOURS}` });

function curves(series, along, title, width) {
  const [entries, height, left] = [series.flat(), 230, 56];
  const x = scale(entries.map(along), left, width - RIGHT, 0);
  const y = scale(entries.flatMap(range), height - BOTTOM, TOP, 0.06);
  const points = (list, value) =>
    list.map((entry) => `${x(along(entry))},${y(value(entry))}`).join(" ");
  const band = (list) =>
    `${points(list, (e) => range(e)[0])} ${points(list.toReversed(), (e) => range(e)[1])}`;
  return [
    height,
    y.ticks.map((tick) => [
      line("rule", left, y(tick), width - RIGHT, y(tick)),
      label(left - 8, y(tick) + 4, "end", tick),
    ]),
    x.ticks.map((tick) => label(x(tick), height - 22, "middle", tick)),
    label((left + width) / 2, height - 4, "middle", title),
    series.map((list, k) =>
      svg(
        "g",
        colour(k),
        svg("polygon", { class: "band", points: band(list) }),
        svg("polyline", { class: "curve", points: points(list, ({ mean }) => mean) }),
        list.map((entry) => dot(x(along(entry)), y(entry.mean), 3)),
      ),
    ),
  ];
}

function arms(entries, width) {
  const [height, left] = [entries.length * 32 + 34, 150];
  const x = scale(entries.flatMap(range), left, width - RIGHT, 0.1);
  return [
    height,
    x.ticks.map((tick) => [
      line("rule", x(tick), 4, x(tick), height - 24),
      label(x(tick), height - 8, "middle", tick),
    ]),
    entries.map((entry, k) => {
      const [y, [low, high], text] = [22 + 32 * k, range(entry), settingText(entry.do)];
      const name = label(left - 12, y + 4, "end", text.length > 22 ? `…${text.slice(-21)}` : text);
      return svg(
        "g",
        colour(k),
        svg("title", {}, text),
        name,
        line("curve", x(low), y, x(high), y),
        dot(x(entry.mean), y, 5),
      );
    }),
  ];
}

/** `dose` names the treatment if there is one alone, and it has no arms. */
export function plot(entries, { dose, visit, alone }) {
  const width = alone && innerWidth > WIDTH ? WIDTH : WIDTH / 2;
  const byArm = Map.groupBy(entries, (entry) => settingText(entry.do));
  const latest = entries.filter(({ time }) => time === entries.at(-1).time);
  const overTime = !dose && latest.length < entries.length && typeof entries[0].time === "number";
  let drawing;
  if (overTime) drawing = curves([...byArm.values()], ({ time }) => time, visit ?? "time", width);
  else if (dose) drawing = curves([latest], (entry) => entry.do[dose], dose, width);
  else drawing = arms(latest, width);
  const when = overTime || latest[0].time == null ? "" : ` at ${figure(latest[0].time)}`;
  const title = `${entries[0].outcome_level == null ? "Mean of" : "Probability of"} ${outcomeText(entries[0])}${when}`;
  const legend = overTime
    ? [...byArm.keys()].map((text, k) => el("span", colour(k), `● ${text}`))
    : [];
  const [height, ...marks] = drawing;
  return el(
    "figure",
    {},
    el("figcaption", {}, el("strong", {}, title), legend),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title }, marks),
  );
}
