"use strict";

const { recommended } = require("@eslint/js").configs;

const browser = ["AbortSignal", "document", "fetch", "performance", "setTimeout"].map((name) => [name, "readonly"]);

module.exports = [
  recommended,
  { languageOptions: { sourceType: "commonjs", globals: { process: "readonly" } } },
  { files: ["**/page.js"], languageOptions: { sourceType: "module", globals: Object.fromEntries(browser) } },
];
