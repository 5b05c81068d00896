// The parts of status.json, history.json and details.json that the page reads.

export interface Bucket {
  name: string;
  keys: number;
  cached_items: number;
  cache_bytes: number;
  cache_limit_bytes: number;
  hits: number;
  misses: number;
  evicted: number;
  expired: number;
}

export interface Partition {
  id: number;
  epoch: number;
  primary: string;
  mirrors: string[];
  slots: number;
  nodes: { address: string }[];
}

export interface SiteLink {
  name: string;
  up: boolean;
  state: string;
  lag_seconds: number;
  lag_bytes: number;
  compression: number | null;
  problem: string | null;
}

export interface Site {
  name?: string;
  mode: string;
  conflicts: number;
  tombstones: number | null;
  links?: SiteLink[];
  problem: string | null;
}

export interface Status {
  version: string;
  address: string;
  role: string;
  primary: string | null;
  mirror_state?: string;
  uptime_s: number;
  epoch: number;
  read_only: boolean;
  trouble: string | null;
  reload_failure: string | null;
  restart_needed: string[];
  buckets: Bucket[];
  counters: Record<string, number>;
  peers: string[];
  mirrors: { address: string; state: string; sequence: number; lag: number; multicast: boolean }[];
  store: { name: string; damage?: string | null };
  site?: Site | null;
  cluster?: {
    partitions: Partition[];
    moves: { from: number; to: number; slots: number; closing: boolean }[];
    transactions: { in_doubt_count: number };
  };
}

export interface History {
  age_ms: number[];
  series: Record<string, (number | null)[]>;
}

export interface Peer {
  address: string;
  state: "up" | "down" | "unknown";
  page: string | null;
  role?: string;
  mirror_state?: string | null;
  trouble?: string | null;
}

/** Without `key`, `client` and `address` for those who may not see names. */
export interface Activity {
  name: string;
  commands: { command: string; per_second: number; mean_s: number; p99_s: number }[];
  errors: { code: string; count: number }[];
  slow_log: { unix_s: number; seconds: number; command: string | null; key?: string | null; client?: string; address?: string }[];
  client_count: number;
  clients: Client[];
  hottest: (Key & { share: number })[];
  largest: (Key & { bytes: number })[];
  largest_partial: "searching" | "cached_only" | null;
}

export interface Client {
  id: number;
  client?: string;
  address?: string;
  command: string;
  requests: number;
  idle_s: number;
  blocked: boolean;
  subscribed: boolean;
}

export interface Key {
  key?: string;
  database: number;
  type: string | null;
}

export interface Details {
  host: string | null;
  unix_s: number;
  names: "shown" | "need_password" | "wrong_password" | "need_tunnel" | "only_local";
  nodes: Peer[];
  buckets: Activity[];
}

export type Health = "good" | "warn" | "bad" | "";
export type Notice = [Health, string];
