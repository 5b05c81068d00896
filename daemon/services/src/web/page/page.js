// The status page: it reads status.json every second and draws it. The server's text only ever becomes text nodes.

/**
 * @typedef {{name: string, keys: number, cached_items: number, cache_bytes: number, cache_limit_bytes: number,
 *   hits: number, misses: number, evicted: number, expired: number}} Bucket
 * @typedef {{address: string, state: string, sequence: number, lag: number, multicast: boolean}} Mirror
 * @typedef {{id: number, epoch: number, primary: string, mirrors: string[], slots: number}} Partition
 * @typedef {{from: number, to: number, slots: number, closing: boolean}} Move
 * @typedef {{name: string, state: string, lag_seconds: number, lag_bytes: number, compression: ?number,
 *   problem: ?string}} SiteLink
 * @typedef {{name?: string, mode: string, conflicts: number, tombstones: ?number, links?: SiteLink[], problem: ?string}} Site
 * @typedef {{version: string, pid: number, role: string, primary: ?string, uptime_s: number, epoch: number,
 *   connections: number, requests: number, read_only: boolean, trouble: ?string, reload_failure: ?string,
 *   restart_needed: string[], lag?: number, buckets: Bucket[], mirrors: Mirror[], store: {name: string},
 *   memory: {cache_bytes: number}, journal?: {queued_bytes: number}, latency: Record<string, {p99_s: ?number}>,
 *   site?: ?Site, cluster?: {partitions?: Partition[], moves?: Move[]}}} Status
 * @typedef {(total: (status: Status) => number) => number} Rate How fast a total has grown since the last reading.
 */

const PERIOD_MS = 1000;
const TIMEOUT_MS = 5000;
const POINTS_MAX = 120;
const POINTS_MIN = 10;

/** @type {(step: number, units: string[]) => (value: number) => string} */
const scaled = (step, units) => (value) => {
  const power = Math.min(Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)), units.length - 1);
  return Number((value / step ** power).toPrecision(3)) + units[power];
};
const count = scaled(1000, ["", " k", " M", " G"]);
const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
/** @type {(value: number) => string} */
const seconds = (value) => scaled(1000, [" µs", " ms", " s"])(value * 1e6);
/** @type {(value: number) => string} */
const percent = (value) => (Number.isNaN(value) ? "–" : `${(value * 100).toFixed(1)}%`);
/** @type {(field: "hits" | "misses" | "evicted") => (status: Status) => number} */
const total = (field) => (status) => status.buckets.reduce((sum, bucket) => sum + bucket[field], 0);

/** @type {[string, (value: number) => string, (status: Status, rate: Rate) => ?number][]} */
const CHARTS = [
  ["Requests a second", count, (_, rate) => rate((status) => status.requests)],
  ["Hit ratio", percent, (_, rate) => rate(total("hits")) / (rate(total("hits")) + rate(total("misses")))],
  ["Request time, p99", seconds, (status) => status.latency.request.p99_s],
  ["Sync time, p99", seconds, (status) => status.latency.sync.p99_s],
  ["Cache memory", bytes, (status) => status.memory.cache_bytes],
  ["Evictions a second", count, (_, rate) => rate(total("evicted"))],
  ["Waiting for a sync", bytes, (status) => status.journal?.queued_bytes ?? null],
  ["Mirror lag, in writes", count, (status) => Math.max(status.lag ?? 0, ...status.mirrors.map(({ lag }) => lag))],
];
/** @type {number[][]} For each chart, its latest points. NaN stands for none. */
const series = CHARTS.map(() => []);

/** @type {(tag: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** @type {(id: string, ...children: (Node | string)[]) => void} */
function fill(id, ...children) {
  document.getElementById(id)?.replaceChildren(...children);
}

/** @type {(title: string, format: (value: number) => string, points: number[]) => HTMLElement} */
function chart(title, format, points) {
  const [svg, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  const peak = Math.max(0, ...points.filter(Number.isFinite));
  const width = Math.max(points.length, POINTS_MIN) - 1;
  const places = points.flatMap((value, x) => (Number.isFinite(value) ? [`${x},${1 - value / (peak || 1)}`] : []));
  line.setAttribute("points", places.join(" "));
  svg.setAttribute("viewBox", `0 -0.1 ${width} 1.1`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.append(line);
  const latest = points[points.length - 1];
  const figure = element("strong", Number.isFinite(latest) ? format(latest) : "–");
  return element("section", element("h2", title), element("small", `peak ${format(peak)}`), figure, svg);
}

/**
 * No section, if there are no rows.
 * @template Row
 * @param {string} title
 * @param {Row[] | undefined} rows
 * @param {Record<string, (row: Row) => string | number>} columns
 */
function table(title, rows, columns) {
  const head = element("tr", ...Object.keys(columns).map((name) => element("th", name)));
  const cells = Object.values(columns);
  const body = (rows ?? []).map((row) => element("tr", ...cells.map((cell) => element("td", String(cell(row))))));
  return body.length > 0 ? [element("section", element("h2", title), element("table", head, ...body))] : [];
}

/** @type {(status: Status) => HTMLElement[]} */
const tables = (status) => [
  ...table("Buckets", status.buckets, {
    name: (bucket) => bucket.name,
    keys: (bucket) => count(bucket.keys),
    cached: (bucket) => count(bucket.cached_items),
    memory: (bucket) => `${bytes(bucket.cache_bytes)} of ${bytes(bucket.cache_limit_bytes)}`,
    "hit ratio": (bucket) => percent(bucket.hits / (bucket.hits + bucket.misses)),
    evicted: (bucket) => count(bucket.evicted),
    expired: (bucket) => count(bucket.expired),
  }),
  ...table("Mirrors", status.mirrors, {
    address: (mirror) => mirror.address,
    state: (mirror) => mirror.state.replace("_", " "),
    sequence: (mirror) => mirror.sequence,
    lag: (mirror) => mirror.lag,
    carrier: (mirror) => (mirror.multicast ? "multicast" : "stream"),
  }),
  ...table("Site", status.site?.name ? [status.site] : [], {
    name: (site) => site.name ?? "",
    mode: (site) => site.mode,
    conflicts: (site) => count(site.conflicts),
    tombstones: (site) => count(site.tombstones ?? 0),
  }),
  ...table("Links with other sites", status.site?.links, {
    link: (link) => link.name,
    state: (link) => link.problem ?? link.state.replace("_", " "),
    lag: (link) => `${seconds(link.lag_seconds)}, ${bytes(link.lag_bytes)}`,
    compression: (link) => (link.compression ? `${link.compression}×` : "–"),
  }),
  ...table("Partitions", status.cluster?.partitions, {
    partition: (partition) => partition.id,
    epoch: (partition) => partition.epoch,
    primary: (partition) => partition.primary,
    "mirrors in sync": (partition) => partition.mirrors.join(", ") || "none",
    slots: (partition) => partition.slots,
  }),
  ...table("Slot moves", status.cluster?.moves, {
    from: (move) => move.from,
    to: (move) => move.to,
    slots: (move) => move.slots,
    stage: (move) => (move.closing ? "handing over" : "copying"),
  }),
];

/** @type {(status: Status, rate: Rate) => void} */
function draw(status, rate) {
  const uptime = `${Math.floor(status.uptime_s / 3600)} h ${Math.floor(status.uptime_s / 60) % 60} min`;
  const about = [`version ${status.version}`, status.store.name, `up ${uptime}`, `epoch ${status.epoch}`];
  fill("role", status.primary ? `mirror of ${status.primary}` : status.role);
  fill("about", [...about, `connections: ${status.connections}`].join(" · "));
  const notices = [
    status.trouble,
    status.site?.problem,
    status.read_only && "The server is read-only.",
    status.reload_failure && `The latest reload was refused: ${status.reload_failure}`,
    status.restart_needed.length > 0 && `These settings wait for a restart: ${status.restart_needed.join(", ")}`,
  ];
  fill("notices", ...notices.flatMap((notice) => (notice ? [element("p", notice)] : [])));
  const charts = CHARTS.map(([title, format, read], index) => {
    series[index] = [...series[index], read(status, rate) ?? NaN].slice(-POINTS_MAX);
    return chart(title, format, series[index]);
  });
  fill("charts", ...charts);
  fill("tables", ...tables(status));
}

/** @type {(last?: {status: Status, at: number}) => Promise<void>} */
async function refresh(last) {
  /** @type {typeof last} */
  let next;
  try {
    /** @type {Status} */
    const status = await (await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
    const at = performance.now();
    const earlier = last && last.status.pid === status.pid && last.status.uptime_s <= status.uptime_s ? last : null;
    draw(status, (read) => (earlier ? ((read(status) - read(earlier.status)) * 1000) / (at - earlier.at) : NaN));
    next = { status, at };
  } catch (error) {
    fill("notices", element("p", `The server does not answer, so these figures are old (${error}).`));
  }
  setTimeout(() => refresh(next), PERIOD_MS);
}

refresh();
