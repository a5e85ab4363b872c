// Plays the `url` of the query by its `scenario`, and posts a report to the page's server.

import { attach } from "./players.js";

const TIMEOUT_MS = 40_000;

const query = new URLSearchParams(location.search);
const video = document.querySelector("video");
const report = {
  // The picture's heights in order, which tell the renditions apart.
  heights: [],
  errors: [],
  lastSegment: 0,
  stalls: 0,
  stalledMs: 0,
  loaded: (segment) => (report.lastSegment = Math.max(report.lastSegment, segment)),
};

video.addEventListener("resize", () => {
  const height = video.videoHeight;
  if (height && height !== report.heights.at(-1)) report.heights.push(height);
});
video.addEventListener("waiting", () => {
  if (video.seeking || video.played.length === 0) return;
  const since = performance.now();
  const resumed = () => (report.stalledMs += Math.round(performance.now() - since));
  report.stalls += 1;
  video.addEventListener("playing", resumed, { once: true });
});

async function until(what, condition) {
  const deadline = performance.now() + TIMEOUT_MS;
  while (!condition()) {
    if (video.error) throw new Error(video.error.message);
    if (performance.now() > deadline) throw new Error(`${what}: stuck at ${video.currentTime} s`);
    await new Promise((resolve) => setTimeout(resolve, 25));
  }
}

async function watch(seconds) {
  await until("starting", () => video.readyState >= video.HAVE_FUTURE_DATA && !video.seeking);
  const frames = () => video.getVideoPlaybackQuality().totalVideoFrames;
  const [time, decoded] = [video.currentTime, frames()];
  video.play().catch(() => {});
  await until("playing", () => video.currentTime >= time + seconds && frames() > decoded);
}

async function seek(time) {
  const sought = new Promise((done) => video.addEventListener("seeked", done, { once: true }));
  video.currentTime = time;
  await Promise.race([sought, until("seeking", () => false)]);
  if (Math.abs(video.currentTime - time) > 2) {
    throw new Error(`a seek to ${time} s ended at ${video.currentTime} s`);
  }
}

async function switchUp(player) {
  player.choose(1);
  await until("switching", () => report.heights.length > 1);
  await watch(0.5);
}

const scenarios = {
  async onDemand(start) {
    const player = await start(false);
    await watch(1);
    await seek(12);
    await watch(1);
    await switchUp(player);
  },

  async live(start) {
    const player = await start(false);
    // Past the three segments that lay between the player and the live edge.
    await watch(3.5);
    await seek(video.currentTime - 3);
    await watch(0.5);
    await switchUp(player);
  },

  // From end to end, with segments 4 to 6 or so from the higher rendition. Nothing is loaded twice.
  async upAndDown(start) {
    const player = await start(false);
    const note = report.loaded;
    report.loaded = (segment) => {
      if (segment === 3) player.loadNext(1);
      if (segment === 6) player.loadNext(0);
      note(segment);
    };
    await watch(1);
    await until("ending", player.hasEnded);
    const { buffered } = video;
    report.buffered = Array.from(buffered, (_, at) => [buffered.start(at), buffered.end(at)]);
    report.corrupted = video.getVideoPlaybackQuality().corruptedVideoFrames;
  },

  async adaptive(start) {
    await start(true);
    await watch(6);
  },

  // Long enough for the rendition that it chooses to come on screen.
  async adaptiveFromCold(start) {
    await start(true);
    await watch(12);
  },
};

try {
  const start = (adaptive) => attach(video, query.get("url"), adaptive, report);
  await scenarios[query.get("scenario")](start);
} catch (error) {
  report.failure = String(error);
}
await fetch("/report", { method: "POST", body: JSON.stringify(report) });
