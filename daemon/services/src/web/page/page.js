// The status page: it reads the server's three reports every second and draws them. It sends nothing but GET.

import { activityTables, bucketTable } from "./activity.js";
import { charts } from "./charts.js";
import { age, byId, element, fill } from "./draw.js";
import { allNodes, nodeNotices, nodeTables, nodeTiles } from "./nodes.js";

/** @import {Details, History, Notice, Status} from "./reports" */

const PERIOD_MS = 1000;
const TIMEOUT_MS = 5000;

const ABOUT_NAMES = {
  shown: "",
  need_password: "The names of keys and clients need the server's password.",
  wrong_password: "That is not the server's password.",
  need_tunnel: "Names are hidden: this server has TLS, and takes its password here only from its own host. Use an SSH tunnel.",
  only_local: "Names are hidden: with no password, the server shows them only at localhost, and only if it serves nmdb on TCP.",
};

const typeChoice = /** @type {HTMLSelectElement} */ (byId("type"));
const passwordField = /** @type {HTMLInputElement} */ (byId("password"));
/** @type {Record<string, string>} The password, which is kept only here. */
let credentials = {};
let wasRefused = false;
/** @type {[Status, History, Details] | undefined} */
let latest;

/** @type {(notices: Notice[]) => void} */
function announce(notices) {
  fill("notices", ...notices.map(([health, text]) => element(`p.${health}`, text)));
  document.title = `${notices.some(([health]) => health === "bad") ? "⚠ " : ""}${byId("node").textContent} · nmdb`;
}

/** @type {(status: Status) => Notice[]} */
function ownNotices(status) {
  /** @type {[Notice[0], string | false | null | undefined][]} */
  const all = [
    ["bad", status.trouble],
    ["bad", status.store.damage && "The store is damaged; nmdb-cli status says how."],
    ["warn", status.read_only && "The server is read-only."],
    ["warn", status.reload_failure && `The latest reload was refused: ${status.reload_failure}`],
    ["warn", status.restart_needed.length > 0 && `These settings wait for a restart: ${status.restart_needed.join(", ")}`],
  ];
  return all.flatMap(([health, text]) => (text ? [[health, text]] : []));
}

/** @type {(status: Status, history: History, details: Details) => void} */
function draw(status, history, details) {
  const nodes = allNodes(status, details.nodes);
  fill("node", [details.host, status.address].filter(Boolean).join(" · "));
  fill("role", status.primary ? `mirror of ${status.primary}` : status.role);
  fill("about", [`version ${status.version}`, status.store.name, `up ${age(status.uptime_s)}`, `epoch ${status.epoch}`].join(" · "));
  announce([...nodeNotices(status, nodes), ...ownNotices(status)]);
  fill("nodes", ...nodeTiles(status, nodes));
  fill("charts", ...charts(history));
  fill("tables", ...nodeTables(status, nodes), ...bucketTable(status));
  fill("names", ABOUT_NAMES[wasRefused ? "wrong_password" : details.names]);
  byId("login").hidden = !details.names.endsWith("_password");
  fill("activity", ...activityTables(status, details, typeChoice.value));
}

/** @type {<Report>(path: string, headers?: Record<string, string>) => Promise<Report>} */
const read = async (path, headers) => (await fetch(path, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) })).json();

async function refresh() {
  try {
    const offered = credentials;
    /** @type {[Status, History, Details]} */
    const reports = await Promise.all([read("status.json"), read("history.json"), read("details.json", offered)]);
    if (reports[2].names === "wrong_password" && offered === credentials) [credentials, wasRefused] = [{}, true];
    latest = reports;
    draw(...reports);
    document.body.className = "";
  } catch (error) {
    latest = undefined;
    announce([["bad", `The server does not answer, so these figures are old (${error}).`]]);
    document.body.className = "stale";
  }
  setTimeout(refresh, PERIOD_MS);
}

typeChoice.addEventListener("change", () => latest && fill("activity", ...activityTables(latest[0], latest[2], typeChoice.value)));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const pair = String.fromCharCode(...new TextEncoder().encode(`:${passwordField.value}`));
  [credentials, wasRefused, passwordField.value] = [{ Authorization: `Basic ${btoa(pair)}` }, false, ""];
});
refresh();
