// Two Socket.IO servers share their rooms, by either adapter: REDIS_URL=... node socket_io_rooms.js
"use strict";

const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const { createAdapter, createShardedAdapter } = require("@socket.io/redis-adapter");
const { createClient } = require("redis");
const { Server } = require("socket.io");
const { io } = require("socket.io-client");

/** @param {typeof createAdapter} adapter */
async function start(adapter) {
  const clients = await Promise.all([0, 1].map(() => createClient({ url: process.env.REDIS_URL }).connect()));
  const listener = http.createServer().listen(0, "127.0.0.1");
  const server = new Server(listener, { adapter: adapter(clients[0], clients[1]) });
  server.on("connection", (socket) => socket.join("lobby"));
  await once(listener, "listening");
  const browser = io(`http://127.0.0.1:${listener.address().port}`, { transports: ["websocket"] });
  browser.on("question", (number, answer) => answer(number + 1));
  await once(browser, "connect");
  // Its subscriptions have been taken once this is answered.
  await clients[1].ping();
  return { server, browser };
}

async function main() {
  for (const adapter of [createAdapter, createShardedAdapter]) {
    const [near, far] = [await start(adapter), await start(adapter)];
    const heard = once(far.browser, "news");
    near.server.to("lobby").emit("news", "hello");
    assert.deepEqual(await heard, ["hello"]);
    assert.equal((await near.server.in("lobby").fetchSockets()).length, 2);
    assert.deepEqual(await far.server.timeout(30000).emitWithAck("question", 41), [42, 42]);
  }
  process.exit(0);
}

main();
