"use strict";

// status_page.js URL [STEPS]: opens the status page in Chromium, and prints what it shows at first and after each step.
//
// STEPS is a JSON list of objects with any of these, which are done in this order: `width`, `password`, `type` (of keys),
// `click` (a link's text), `await` (a list of texts), `picture` (a file).

const { execFileSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const [url, steps = "[]"] = process.argv.slice(2);

/** Runs in the page. */
function look() {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const { scrollWidth, clientWidth } = document.documentElement;
  const isMarked = (it) => getComputedStyle(it).backgroundColor !== getComputedStyle(all("section")[0]).backgroundColor;
  return {
    title: document.title,
    text: document.body.innerText,
    alarms: all(".bad").filter(isMarked).map((it) => it.innerText),
    links: all("#nodes a").map((link) => link.href),
    points: document.querySelector("#charts path").getAttribute("d").split("L").length - 1,
    images: all("img").length,
    overflow: scrollWidth - clientWidth,
  };
}

async function take(page, step) {
  if (step.width) await page.setViewportSize({ width: step.width, height: 700 });
  if (step.password) await page.fill("#password", step.password).then(() => page.press("#password", "Enter"));
  if (step.type) await page.selectOption("#type", step.type);
  if (step.click) await page.getByRole("link", { name: step.click }).click();
  const deadline = Date.now() + 60_000;
  for (;;) {
    const text = await page.innerText("body");
    const missing = ["Requests a second", ...(step.await ?? [])].filter((part) => !text.includes(part));
    if (missing.length === 0) break;
    if (Date.now() > deadline) throw new Error(`the page lacks ${JSON.stringify(missing)}:\n${text}`);
    await page.waitForTimeout(50);
  }
  if (step.picture) await page.screenshot({ path: step.picture, fullPage: true });
  return page.evaluate(look);
}

async function main() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath, args });
  try {
    const page = await browser.newPage({ viewport: { width: 1200, height: 700 } });
    page.setDefaultTimeout(120_000);
    const [errors, requests, views] = [[], new Set(), []];
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
    page.on("request", (request) => requests.add(`${request.method()} ${request.url()}`));
    await page.goto(url);
    for (const step of [{}, ...JSON.parse(steps)]) views.push(await take(page, step));
    process.stdout.write(JSON.stringify({ views, errors, requests: [...requests] }));
  } finally {
    await browser.close();
  }
}

main();
