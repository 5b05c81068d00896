// Figures as text, and making elements. The server's text only ever becomes text nodes.

/** @import {Health} from "./reports" */

/** @type {(step: number, units: string[]) => (value: number) => string} */
const scaled = (step, units) => (value) => {
  const power = Math.min(Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)), units.length - 1);
  return Number((value / step ** power).toPrecision(3)) + units[power];
};
export const count = scaled(1000, ["", " k", " M", " G"]);
export const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
/** @type {(value: number) => string} */
export const seconds = (value) => (value === 0 ? "0 s" : scaled(1000, [" µs", " ms", " s"])(value * 1e6));
/** @type {(value: number) => string} */
export const percent = (value) => (Number.isNaN(value) ? "–" : `${(value * 100).toFixed(1)}%`);
/** @type {(whole_s: number) => string} */
export function age(whole_s) {
  const minutes = Math.floor(whole_s / 60);
  return minutes < 1 ? `${whole_s} s` : minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
/** @type {(name: string) => string} */
export const spaced = (name) => name.replaceAll("_", " ");

/** @type {(tag: string, ...children: (Node | string)[]) => HTMLElement} */
export function element(tag, ...children) {
  const [name, className] = tag.split(".");
  const made = Object.assign(document.createElement(name), className ? { className } : {});
  made.append(...children);
  return made;
}

/**
 * Changes only what differs, so that a selection, the focus and a table's scrolling outlast a refresh.
 * @type {(parent: Node, wanted: Node[]) => void}
 */
function patch(parent, wanted) {
  [...parent.childNodes].slice(wanted.length).forEach((extra) => extra.remove());
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(node);
    else if (old.cloneNode().isEqualNode(node.cloneNode())) patch(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
}

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(id: string, ...children: (Node | string)[]) => void} */
export const fill = (id, ...children) => patch(byId(id), [...element("div", ...children).childNodes]);

/**
 * A cell for what a user has named: it may be long, and what would not be seen is shown as an escape.
 * @type {(text: string) => HTMLElement}
 */
export const named = (text) =>
  element("td.text", text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (it) => `\\u{${it.charCodeAt(0).toString(16)}}`));

/**
 * No section, if there are no rows and no notes.
 * @template Row
 * @param {string} title
 * @param {Row[] | undefined} rows
 * @param {Record<string, (row: Row) => string | number | HTMLElement>} columns
 * @param {{health?: (row: Row) => Health, notes?: string[]}} more
 */
export function table(title, rows, columns, { health = () => "", notes = [] } = {}) {
  const head = element("tr", ...Object.keys(columns).map((name) => element("th", name)));
  const body = (rows ?? []).map((row) => {
    const cells = Object.values(columns).map((cell) => cell(row));
    return element(`tr.${health(row)}`, ...cells.map((it) => (typeof it === "object" ? it : element("td", String(it)))));
  });
  const parts = [...(body.length > 0 ? [element("table", head, ...body)] : []), ...notes.map((it) => element("p", it))];
  return parts.length > 0 ? [element("section", element("h2", title), ...parts)] : [];
}
