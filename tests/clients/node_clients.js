// Ordinary work with unmodified node-redis and ioredis: node_clients.js PORT PASSWORD
"use strict";

const assert = require("node:assert/strict");
const IoRedis = require("ioredis");
const { createClient } = require("redis");

/** @param {string} url */
async function useNodeRedis(url) {
  const client = await createClient({ url }).connect();
  assert.equal(await client.set("a", "1", { EX: 100 }), "OK");
  assert.deepEqual(await client.mGet(["a", "none"]), ["1", null]);
  assert.equal(await client.hSet("h", { x: "1", y: "2" }), 2);
  assert.deepEqual({ ...(await client.hGetAll("h")) }, { x: "1", y: "2" });
  assert.deepEqual(await client.multi().incr("a").del("h").exec(), [2, 1]);
  const keys = [];
  for await (const batch of client.scanIterator({ MATCH: "*" })) keys.push(...batch);
  assert.deepEqual(keys, ["a"]);
  await client.close();
}

/** @param {string} url */
async function useIoRedis(url) {
  const client = new IoRedis(url);
  client.defineCommand("twice", { numberOfKeys: 1, lua: "return 2 * redis.call('get', KEYS[1])" });
  assert.deepEqual(await client.pipeline().set("n", 20).incr("n").exec(), [[null, "OK"], [null, 21]]);
  assert.equal(await client.twice("n"), 42);
  assert.equal(await client.hset("h", { x: 1 }), 1);
  assert.deepEqual(await client.hgetall("h"), { x: "1" });
  await assert.rejects(client.get("h"), /WRONGTYPE/);
  assert.equal(await client.quit(), "OK");
}

const [port, password] = process.argv.slice(2);
const server = `redis://:${password}@127.0.0.1:${port}`;
useNodeRedis(`${server}/3`).then(() => useIoRedis(`${server}/4`));
