// The buckets, and what clients do with them: commands, errors, the slow log, the clients themselves, and notable keys.

import { age, bytes, count, named, percent, seconds, spaced, table } from "./draw.js";

/** @import {Activity, Details, Key, Status} from "./reports" */

const ROWS_MAX = 10;
/** The counters of what has gone wrong in any protocol. */
const FAILURES = ["broken_requests", "unknown_requests", "version_mismatches", "writes_refused", "replies_unconfirmed",
  "datagrams_refused", "connections_refused", "connections_dropped", "logins_failed"];
const WHY_PARTIAL = {
  searching: "the server is still looking through its cache",
  cached_only: "it has only cached keys, and others may be on the disk",
};

/** @type {(status: Status) => HTMLElement[]} */
export const bucketTable = (status) =>
  table("Buckets", status.buckets, {
    name: (bucket) => named(bucket.name),
    keys: (bucket) => count(bucket.keys),
    cached: (bucket) => count(bucket.cached_items),
    memory: (bucket) => `${bytes(bucket.cache_bytes)} of ${bytes(bucket.cache_limit_bytes)}`,
    "hit ratio": (bucket) => percent(bucket.hits / (bucket.hits + bucket.misses)),
    evicted: (bucket) => count(bucket.evicted),
    expired: (bucket) => count(bucket.expired),
  });

/**
 * The entries of all buckets that rank highest, each with its bucket's name.
 * @template Entry
 * @param {Details} details
 * @param {(bucket: Activity) => Entry[]} list
 * @param {(entry: Entry) => number} rank
 */
function leading(details, list, rank) {
  const all = details.buckets.flatMap((bucket) => list(bucket).map((entry) => ({ ...entry, bucket: bucket.name })));
  return all.sort((one, other) => rank(other) - rank(one)).slice(0, ROWS_MAX);
}

/** @type {(status: Status, details: Details, type: string) => HTMLElement[]} */
export function activityTables(status, details, type) {
  /** @type {Record<string, (row: {bucket: string}) => HTMLElement>} */
  const bucket = details.buckets.length > 1 ? { bucket: (row) => named(row.bucket) } : {};
  /** @type {Record<string, (row: Key & {bucket: string}) => HTMLElement | string | number>} */
  const key = { key: (row) => named(row.key ?? "(hidden)"), ...bucket, db: (row) => row.database, type: (row) => row.type ?? "–" };
  /** @type {(row: {client?: string, address?: string}) => HTMLElement} */
  const client = (row) => named(`${row.client ?? ""} ${row.address ?? "(hidden)"}`.trim());
  /** @type {(entry: Key) => boolean} */
  const isOfType = (entry) => !type || entry.type === type;
  const partial = details.buckets.flatMap(({ name, largest_partial: why }) =>
    why ? [`This list is partial for the bucket ${name}: ${WHY_PARTIAL[why]}.`] : []);
  const failures = FAILURES.map((name) => ({ code: spaced(name), count: status.counters[name], bucket: "all" }));
  const errors = [...leading(details, (it) => it.errors, (it) => it.count), ...failures.filter((it) => it.count > 0)];
  const clients = leading(details, (it) => it.clients, (it) => -it.idle_s);
  const clientCount = details.buckets.reduce((sum, it) => sum + it.client_count, 0);
  return [
    ...table("Hottest keys", leading(details, (it) => it.hottest.filter(isOfType), (it) => it.share), {
      ...key,
      share: (row) => percent(row.share),
    }),
    ...table("Largest keys", leading(details, (it) => it.largest.filter(isOfType), (it) => it.bytes), {
      ...key,
      size: (row) => bytes(row.bytes),
    }, { notes: partial }),
    ...table("Commands, from samples", leading(details, (it) => it.commands, (it) => it.per_second), {
      command: (row) => row.command,
      ...bucket,
      "a second": (row) => count(row.per_second),
      mean: (row) => seconds(row.mean_s),
      p99: (row) => seconds(row.p99_s),
    }),
    ...table(`Redis clients: ${clients.length} of ${clientCount}`, clients, {
      client,
      ...bucket,
      "last command": (row) => row.command + (row.blocked ? ", blocked" : row.subscribed ? ", subscribed" : ""),
      requests: (row) => count(row.requests),
      idle: (row) => age(row.idle_s),
    }),
    ...table("Errors", errors, { error: (row) => row.code, ...bucket, count: (row) => count(row.count) }),
    ...table("Slow log", leading(details, (it) => it.slow_log, (it) => it.unix_s), {
      command: (row) => row.command ?? "–",
      key: (row) => named(row.key === null ? "–" : (row.key ?? "(hidden)")),
      ...bucket,
      client,
      took: (row) => seconds(row.seconds),
      ago: (row) => age(Math.max(details.unix_s - row.unix_s, 0)),
    }),
  ];
}
