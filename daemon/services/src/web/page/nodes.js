// The nodes, mirrors, partitions and sites, and what is wrong with any of them.

import { bytes, count, element, named, seconds, spaced, table } from "./draw.js";

/** @import {Health, Notice, Partition, Peer, Status} from "./reports" */

/**
 * This node and the others, by address.
 * @type {(status: Status, peers: Peer[]) => Peer[]}
 */
export function allNodes({ address, role, mirror_state, trouble }, peers) {
  /** @type {Peer} */
  const own = { address, role, mirror_state, trouble, state: "up", page: null };
  return [own, ...peers].sort((one, other) => one.address.localeCompare(other.address, "en", { numeric: true }));
}

/** @type {(node: Peer) => [Health, string]} */
function condition({ state, role, mirror_state, trouble }) {
  if (state !== "up") return state === "down" ? ["bad", "DOWN"] : ["", "not asked yet"];
  if (trouble) return ["bad", `${role ?? "node"} in trouble`];
  return mirror_state && mirror_state !== "in_sync" ? ["warn", `${role}, ${spaced(mirror_state)}`] : ["good", role ?? ""];
}

/** @type {(partition: Partition, nodes: Peer[]) => [Health, string]} */
function partitionState(partition, nodes) {
  const primary = nodes.find(({ address }) => address === partition.primary);
  if (!primary || primary.state === "unknown") return ["", "not asked yet"];
  if (primary.state === "down" || (primary.role && primary.role !== "primary")) return ["bad", "DOWN"];
  if (primary.trouble) return ["bad", "in trouble"];
  return partition.mirrors.length + 1 < partition.nodes.length ? ["warn", "lacks a mirror"] : ["good", "serving"];
}

/**
 * The mirrors of a primary that have no link with it.
 * @type {(status: Status) => string[]}
 */
function lostMirrors({ address: own, role, peers, mirrors, cluster }) {
  const assigned = cluster?.partitions.filter(({ primary }) => primary === own).flatMap(({ nodes }) => nodes);
  const expected = role === "primary" ? (assigned?.map(({ address }) => address) ?? peers) : [];
  return expected.filter((peer) => peer !== own && !mirrors.some(({ address }) => address === peer));
}

/** @type {(status: Status, nodes: Peer[]) => Notice[]} */
export function nodeNotices(status, nodes) {
  const [lost, doubts] = [lostMirrors(status), status.cluster?.transactions.in_doubt_count];
  const down = (status.cluster?.partitions ?? []).filter((partition) => partitionState(partition, nodes)[1] === "DOWN");
  const ofNodes = nodes.filter(({ address }) => address !== status.address).map(({ address, state, trouble }) => {
    if (state === "down") return `The ${lost.includes(address) ? "mirror" : "node"} ${address} is down: it does not answer this node.`;
    return trouble ? `${address}: ${trouble}` : lost.includes(address) && `The mirror ${address} has no link with this node.`;
  });
  const texts = [
    ...down.map(({ id, slots, primary }) => `Partition ${id} is down: its primary ${primary} does not serve its ${slots} slots.`),
    ...ofNodes,
    status.site?.problem,
    ...(status.site?.links ?? []).map((link) => !link.up && `The link with another site is down: ${link.name}.`),
    doubts && `Transactions in doubt, whose keys stay locked: ${doubts}.`,
  ];
  return texts.flatMap((text) => (text ? [["bad", text]] : []));
}

/**
 * One for each node, which links to its page. A server that is alone has none.
 * @type {(status: Status, nodes: Peer[]) => HTMLElement[]}
 */
export const nodeTiles = (status, nodes) =>
  (nodes.length > 1 ? nodes : []).map((node) => {
    const [health, words] = condition(node);
    const partition = status.cluster?.partitions.find((it) => it.nodes.some(({ address }) => address === node.address));
    const about = [partition && `partition ${partition.id}`, words, node.address === status.address && "this node"];
    const name = node.page ? Object.assign(element("a", node.address), { href: node.page }) : node.address;
    return element(`div.${health}`, name, element("small", about.filter(Boolean).join(" · ")));
  });

/** @type {(status: Status) => HTMLElement[]} */
function mirrorTable(status) {
  const lost = lostMirrors(status).map((address) => ({ address, state: "DOWN", sequence: "–", lag: "–", multicast: null }));
  return table("Mirrors", [...lost, ...status.mirrors], {
    address: (mirror) => mirror.address,
    state: (mirror) => spaced(mirror.state),
    sequence: (mirror) => mirror.sequence,
    lag: (mirror) => mirror.lag,
    carrier: (mirror) => (mirror.multicast === null ? "–" : mirror.multicast ? "multicast" : "stream"),
  }, { health: ({ state }) => (state === "DOWN" ? "bad" : state === "in_sync" ? "good" : "warn") });
}

/** @type {(status: Status, nodes: Peer[]) => HTMLElement[]} */
export const nodeTables = (status, nodes) => [
  ...table("Partitions", status.cluster?.partitions, {
    partition: (partition) => partition.id,
    state: (partition) => partitionState(partition, nodes)[1],
    epoch: (partition) => partition.epoch,
    primary: (partition) => partition.primary,
    "mirrors in sync": (partition) => named(partition.mirrors.join(", ") || "none"),
    slots: (partition) => partition.slots,
  }, { health: (partition) => partitionState(partition, nodes)[0] }),
  ...table("Slot moves", status.cluster?.moves, {
    from: (move) => move.from,
    to: (move) => move.to,
    slots: (move) => move.slots,
    stage: (move) => (move.closing ? "handing over" : "copying"),
  }),
  ...mirrorTable(status),
  ...table("Site", status.site?.name ? [status.site] : [], {
    name: (site) => named(site.name ?? ""),
    mode: (site) => site.mode,
    conflicts: (site) => count(site.conflicts),
    tombstones: (site) => count(site.tombstones ?? 0),
  }),
  ...table("Links with other sites", status.site?.links, {
    link: (link) => named(link.name),
    state: (link) => named(link.problem ?? spaced(link.state)),
    lag: (link) => `${seconds(link.lag_seconds)}, ${bytes(link.lag_bytes)}`,
    compression: (link) => (link.compression ? `${link.compression}×` : "–"),
  }, { health: (link) => (!link.up ? "bad" : link.problem || link.state === "copying" ? "warn" : "good") }),
];
