// Opens a status page in Chromium, in light and dark and at two widths, and prints what it finds.
// Usage: node status-page.mjs URL SCREENSHOT_PREFIX [PASSWORD]
import { execSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, prefix, password] = process.argv.slice(2);
const onPath = () => execSync("command -v chromium || command -v chromium-browser").toString().trim();
const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM?.includes("/") ? process.env.CHROMIUM : onPath(),
  args: ["--disable-quic"],
  timeout: 120_000,
});
const page = await browser.newPage(password ? { httpCredentials: { username: "admin", password } } : {});
page.setDefaultTimeout(120_000);
const found = { requests: [], errors: [], views: [] };
page.on("request", (request) => found.requests.push(request.url()));
page.on("console", (message) => message.type() === "error" && found.errors.push(message.text()));
page.on("pageerror", (error) => found.errors.push(error.message));
await page.goto(url);

// The page replaces its content by itself.
const heading = await page.$("h1");
while (await heading.evaluate((element) => element.isConnected)) {
  if (found.errors.length || (await page.isVisible("#offline"))) throw new Error(`no refresh: ${found.errors}`);
  await page.waitForTimeout(200);
}

for (const colorScheme of ["light", "dark"]) {
  for (const width of [1000, 360]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 600 });
    await page.screenshot({ path: `${prefix}-${colorScheme}-${width}.png`, fullPage: true });
    const view = await page.evaluate(() => ({
      overflow: document.documentElement.scrollWidth - innerWidth,
      brightness: Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]),
    }));
    found.views.push({ colorScheme, width, ...view });
  }
}
Object.assign(found, await page.evaluate(() => ({
  text: document.querySelector("main").textContent,
  rows: [...document.querySelectorAll("tbody tr")].map((row) => [...row.cells].map((cell) => cell.textContent)),
  plotted: [...document.querySelectorAll(".plot rect")]
    .filter((column) => column.getBoundingClientRect().height > 0)
    .map((column) => column.getAttribute("class")),
  injected: document.querySelectorAll("main img, main script").length,
})));
console.log(JSON.stringify(found));
await browser.close();
