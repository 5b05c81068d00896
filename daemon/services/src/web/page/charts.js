// The charts of the history that the server keeps.

import { age, bytes, count, element, percent, seconds } from "./draw.js";

/** @import {History} from "./reports" */

/** The charts of a server that has just started are this wide. */
const SPAN_MIN_MS = 30_000;

/** @type {[title: string, series: string, format: (value: number) => string, isOptional?: boolean][]} */
const CHARTS = [
  ["Requests a second", "requests", count],
  ["Hit ratio", "hit_ratio", percent],
  ["Request time, p99", "request_p99_s", seconds],
  ["Redis errors a second", "redis_errors", count],
  ["Connections", "connections", count],
  ["Cache memory", "cache_bytes", bytes],
  ["Evictions a second", "evictions", count],
  ["Disk reads a second", "store_reads", count, true],
  ["Sync time, p99", "sync_p99_s", seconds, true],
  ["Waiting for a sync", "queued_bytes", bytes, true],
  ["Mirror lag, in writes", "mirror_lag", count, true],
  ["Site lag", "site_lag_s", seconds, true],
];

/** @type {(title: string, format: (value: number) => string, ages_ms: number[], points: (?number)[]) => HTMLElement} */
function chart(title, format, ages_ms, points) {
  const [svg, line] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  const [peak, span_ms] = [Math.max(0, ...points.map(Number)), Math.max(ages_ms[0] ?? 0, SPAN_MIN_MS)];
  // The line breaks where there is no figure, and a lone figure is a dot.
  const steps = points.map((value, index) => {
    const place = `${(100 - (100 * ages_ms[index]) / span_ms).toFixed(2)},${(100 - (100 * Number(value)) / (peak || 1)).toFixed(1)}`;
    return value === null ? "" : (points[index - 1] ?? null) === null ? `M${place}L${place}` : `L${place}`;
  });
  line.setAttribute("d", steps.join(""));
  svg.setAttribute("viewBox", "0 -10 100 110");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  svg.append(line);
  const latest = points.at(-1) ?? null;
  const legend = [`${age(Math.round(span_ms / 10_000) * 10)} ago`, `peak ${format(peak)}`].map((it) => element("span", it));
  const figure = element("strong", latest === null ? "–" : format(latest));
  return element("section", element("h2", title), figure, svg, element("small", ...legend));
}

/** @type {(history: History) => HTMLElement[]} */
export function charts({ age_ms, series }) {
  const reads = series.hits.map((hits, index) => Number(hits) + Number(series.misses[index]));
  /** @type {History["series"]} */
  const all = { ...series, hit_ratio: reads.map((sum, index) => (sum > 0 ? Number(series.hits[index]) / sum : null)) };
  const shown = CHARTS.filter(([, name, , isOptional]) => !isOptional || all[name].some((value) => value !== null));
  return shown.map(([title, name, format]) => chart(title, format, age_ms, all[name]));
}
