"use strict";

const { recommended } = require("@eslint/js").configs;

const readonly = (...names) => Object.fromEntries(names.map((name) => [name, "readonly"]));
const browser = readonly("AbortSignal", "btoa", "document", "fetch", "setTimeout", "TextEncoder");

module.exports = [
  recommended,
  { languageOptions: { sourceType: "commonjs", globals: readonly("process") } },
  // It has functions that run in the browser.
  { files: ["**/status_page.js"], languageOptions: { globals: readonly("document", "getComputedStyle") } },
  { files: ["**/page/*.js"], languageOptions: { sourceType: "module", globals: browser } },
];
