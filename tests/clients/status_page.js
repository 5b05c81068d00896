"use strict";

// status_page.js URL [SCREENSHOT]: opens the status page in Chromium, lets its charts grow, and prints what it shows.

const { execFileSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const [url, screenshot] = process.argv.slice(2);

async function main() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath, args });
  try {
    const page = await browser.newPage({ viewport: { width: 1100, height: 400 } });
    page.setDefaultTimeout(120_000);
    const [errors, requests] = [[], new Set()];
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
    page.on("request", (request) => requests.add(request.url()));
    await page.goto(url);
    const line = page.locator("#charts polyline").first();
    const deadline = Date.now() + 120_000;
    while ((await line.getAttribute("points")).split(" ").length < (screenshot ? 30 : 2)) {
      if (Date.now() > deadline) throw new Error(`the charts do not grow: ${errors}`);
      await page.waitForTimeout(200);
    }
    if (screenshot) await page.screenshot({ path: screenshot, fullPage: true });
    const [text, images] = [await page.innerText("body"), await page.locator("img").count()];
    process.stdout.write(JSON.stringify({ text, images, errors, requests: [...requests] }));
  } finally {
    await browser.close();
  }
}

main();
